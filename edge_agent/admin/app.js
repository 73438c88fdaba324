// The page of one box. It keeps itself up to date, and carries out what its buttons ask.

import { ask, requestPath, servicePath } from "./api.js";
import { FRONT_DOOR, amount, count, figures, html, isFresh, meterFigures, note, patch, queuedForPeers } from "./dom.js";
import * as placement from "./placement.js";
import * as requests from "./requests.js";
import { serviceSection } from "./services.js";

const REQUESTS_SHOWN = 10; // in each state, and five times as many under a filter

const [main, title, filter, stay, banner] = ["main", "#title", "#filter", "#for", "#warning"].map((s) => document.querySelector(s));
const outputs = new Map(); // of the services whose output is open
const opened = new Map(); // the requests whose bodies are shown, by their ids
const underWay = new Set();
let data, report, lost, refused, timer;
let round = 0; // an answer to an earlier round is dropped

function summary() {
  const failing = data.services.filter(({ outcomes }) => isFresh(outcomes)).map(({ name }) => name);
  const alarm = failing.length ? [["failing", html("span", { class: "failing" }, failing.slice(0, 5).join(", "))]] : [];
  const group = data.cordoned ? [["in its group", html("span", { class: "failing" }, "cordoned")]] : [];
  const used = `${amount(data, data.used)} of ${amount(data, data.capacity)}`;
  const own = data.front_door ? [FRONT_DOOR] : [["capacity used", used], ...meterFigures(data.memory), ["services", count(data.count)]];
  const heard = `${data.peers.filter(({ connected }) => connected).length} of ${data.peers.length}`;
  const peers = data.peers.length ? [["peers connected", heard], ["waiting for a peer", count(queuedForPeers(data))]] : [];
  return figures([...own, ["waiting", html("a", { href: "#requests" }, count(report.counts.waiting))], ["in service", count(report.counts.in_service)], ...peers, ...group, ...alarm]);
}

function draw() {
  const warning = lost ? `${lost}.${data ? " What is shown is stale." : ""}` : (refused ?? "");
  banner.hidden = !warning;
  if (banner.textContent !== warning) banner.textContent = warning;
  if (!data) return;
  title.textContent = data.edge;
  document.title = `${data.edge} · Slotwise`;
  const reading = [...main.querySelectorAll(".service pre")].filter((pre) => pre.scrollHeight - pre.scrollTop > pre.clientHeight + 4);
  const more = data.count > data.services.length ? note(`These are ${data.services.length} of ${count(data.count)}; filter for others.`) : null;
  const half = Math.floor((innerWidth < 900 ? main.clientWidth - 32 : (main.clientWidth - 44) / 2) - 26);
  const [bar, timeline, decisions] = data.front_door ? [null, null, null] : [placement.loaded(data), placement.history(data, half), placement.decisions(data)];
  const services = data.services.map((each) => serviceSection(each, data, { outputs, underWay }));
  // What changes its height by the second has a column of its own, or it would move the services' buttons.
  const traffic = [requests.underWay(report, opened), decisions, requests.ended(report, opened), requests.clients(report)];
  const left = html("div", { class: "half column" }, timeline, services, more && html("section", {}, more));
  patch(main, html("main", { class: Boolean(lost) && "stale" }, summary(), bar, left, html("div", { class: "half column", id: "requests" }, traffic)));
  for (const pre of main.querySelectorAll(".service pre")) if (!reading.includes(pre)) pre.scrollTop = pre.scrollHeight;
}

async function load() {
  const [options, match] = [{ signal: AbortSignal.timeout(5000) }, filter.value.trim()];
  const get = async (path, query) => (await ask(`${path}?${new URLSearchParams(query)}`, options)).json();
  const [listed, seen] = await Promise.all([get("services", { match }), get("requests", { match, limit: REQUESTS_SHOWN * (match ? 5 : 1) })]);
  for (const { name } of listed.services.filter(({ name }) => outputs.has(name))) {
    const text = await (await ask(servicePath("logs", name), options)).text();
    if (outputs.has(name)) outputs.set(name, text.replace(/\x1b\[[0-9;]*[A-Za-z]/g, ""));
  }
  for (const [id, known] of opened) {
    // One that is being read stays on the page, however many end after it.
    const request = await get(requestPath(id)).catch(() => null);
    if (!request?.is_captured) opened.delete(id);
    else if (opened.get(id) === known) opened.set(id, request);
    if (opened.has(id) && !seen.requests.some((each) => each.id === id)) seen.requests.push(request);
  }
  return [listed, seen];
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  if (!document.hidden || !data) {
    try {
      const loaded = await load();
      if (mine === round) [data, report, lost] = [...loaded, null];
    } catch (error) {
      lost = error.message;
    }
  }
  if (mine !== round) return;
  timer = setTimeout(refresh, 1000);
  draw();
}

async function post(path, query = "") {
  underWay.add(path);
  refused = null;
  refresh();
  await ask(path + query, { method: "POST" }).catch((error) => (refused = error.message));
  underWay.delete(path);
}

const VERBS = {
  logs: ({ name }) => outputs.delete(name) || outputs.set(name, " "),
  bodies: ({ id }) => opened.delete(id) || opened.set(id, {}),
  warm: ({ name }) => post(servicePath("warm", name)),
  unload: ({ name }) => post(name === undefined ? "unload" : servicePath("unload", name), `?for=${stay.value}`),
  capture: () => post("capture", "?for=10m"),
  uncapture: () => post("capture", "?for=0"),
  // Rows move as requests come and go, so the click may have met another than was meant.
  cancel({ id }) {
    const request = report.requests.find((each) => each.id === id);
    return confirm(`Cancel the request to ${request.service} for ${requests.whose(request)}?`) && post(`${requestPath(id)}/cancel`);
  },
};

document.addEventListener("click", async ({ target: { dataset } }) => {
  if (dataset.verb) {
    await VERBS[dataset.verb]({ ...dataset });
    refresh();
  }
});
filter.addEventListener("input", refresh);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", refresh);
refresh();
