// The requests that wait, are served and have ended, and the clients that sent them.

import { ago } from "./charts.js";
import { card, count, duration, html, note, table } from "./dom.js";

const NO_NAME = "(no name)";
const tenths = (seconds) => duration(seconds < 1 ? seconds : Math.round(seconds * 10) / 10);

export const whose = ({ client_name, program, address, from_edge, client }) =>
  client_name || [program.split(" ")[0], address].filter(Boolean).join(" at ") || `${client} on ${from_edge}`;

function waited(request) {
  const parts = [["a slot", "slot"], ["a start", "start"], ["a turn", "turn"]].map(([words, key]) => [words, request[`${key}_seconds`]]);
  const shown = parts.filter(([, seconds]) => seconds >= 0.05).map(([words, seconds]) => `${tenths(seconds)} for ${words}`);
  return shown.length ? `waited ${shown.join(", ")}` : "";
}

function story(request) {
  const { state, why, expected_seconds: left, prompt_tokens, completion_tokens } = request;
  if (state === "waiting") {
    const guess = left === null ? "no estimate yet" : left < 1 ? "any moment now" : `about ${duration(Math.round(left))} more`;
    return [why, guess, waited(request)];
  }
  if (state === "in_service") return [`in service for ${tenths(request.service_seconds)}${request.to_edge && ` on ${request.to_edge}`}`, waited(request)];
  const isBad = !["served", "origin"].includes(request.outcome) || request.status >= 500;
  return [
    html("span", { class: isBad && "failing" }, [request.outcome, request.status || "", why && `(${why})`].filter(Boolean).join(" ")),
    request.service_seconds ? `took ${tenths(request.service_seconds)}` : "",
    waited(request),
    prompt_tokens === null ? "" : `${count(prompt_tokens)} tokens in, ${count(completion_tokens)} out`,
    `sent ${ago(Math.ceil(request.age_seconds))}`,
  ];
}

function body(title, { bytes, encoding, text, is_cut }) {
  const remark = !text && bytes ? `, not shown, as it is ${encoding}` : is_cut ? ", of which this is the beginning" : "";
  return [note(`${title}: ${count(bytes)} bytes${remark}`), text ? html("pre", { tabindex: 0 }, text) : null];
}

function row(request, opened) {
  const { id, state, service, method, path } = request;
  const button = (verb, text) => html("button", { "data-verb": verb, "data-id": id }, text);
  const bodies = opened.get(id);
  const about = [`${method} ${path}`, id, request.client && `client ${request.client}`, request.from_edge && `from ${request.from_edge}`];
  return html(
    "li",
    { class: state, "aria-label": id },
    html("div", { class: "who" }, html("b", {}, service), " for ", whose(request), html("small", { class: "note" }, about.filter((each) => each.trim()).join(" · "))),
    html("div", {}, story(request).filter(Boolean).flatMap((part, i) => (i ? [" · ", part] : [part]))),
    html("div", { class: "buttons" }, request.is_captured ? button("bodies", bodies ? "Hide" : "Bodies") : null, state === "ended" ? null : button("cancel", "Cancel")),
    bodies?.request_body ? html("div", { class: "bodies" }, body("Request", bodies.request_body), body("Answer", bodies.answer_body)) : null,
  );
}

function list({ requests, counts }, state, title, opened) {
  const rows = requests.filter((each) => each.state === state).map((each) => row(each, opened));
  const more = counts[state] > rows.length ? `${count(rows.length)} of ${count(counts[state])}; filter for others` : count(rows.length);
  return rows.length ? [html("h3", {}, title, " ", html("small", {}, more)), html("ul", { class: "requests" }, rows)] : [];
}

export function underWay(report, opened) {
  const lists = [...list(report, "waiting", "Waiting", opened), ...list(report, "in_service", "In service", opened)];
  return card("", "Requests", "", lists.length ? lists : note("None is waiting or in service."));
}

export function ended(report, opened) {
  const left = report.capture_seconds;
  const button = (verb, text) => html("button", { "data-verb": verb }, text);
  const state = left ? html("span", { class: "failing" }, `Bodies are being captured for ${left < 120 ? `${Math.ceil(left)} s` : `${Math.ceil(left / 60)} min`} more.`) : null;
  const hasAny = left || report.requests.some((each) => each.is_captured);
  const controls = html("div", { class: "pager" }, left ? state : button("capture", "Capture bodies for 10 min"), hasAny ? button("uncapture", "Stop and delete") : null);
  const lists = list(report, "ended", "Ended", opened);
  return card("", "Recent requests", "", lists.length ? lists : note("None has ended yet."), controls);
}

export function clients(report) {
  if (!report.clients.length) return null;
  const figures = ["waiting", "in_service", "requests", "prompt_tokens", "completion_tokens"];
  const rows = report.clients.map((each) => [html("span", { title: each.name || false }, each.name || NO_NAME), ...figures.map((key) => count(each[key]))]);
  return card("clients", "Clients", "by the names of their keys, since the agent started", table(["Name", "Waiting", "In service", "Requests", "Tokens in", "Tokens out"], rows));
}
