// Builds elements. Every value goes in as a text node or an attribute, never as markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child !== null));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes `node` look like `wanted`, touching only what differs, so that focus, selection, scroll
// positions and clicks under way survive a refresh.
export function patch(node, wanted) {
  if (node.nodeName !== wanted.nodeName) return node.replaceWith(wanted);
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
    return;
  }
  for (const { name } of [...node.attributes]) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  const [have, want] = [[...node.childNodes], [...wanted.childNodes]];
  want.forEach((child, i) => (have[i] ? patch(have[i], child) : node.append(child)));
  have.slice(want.length).forEach((child) => child.remove());
}

const DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
export const number = (value) => DIGITS.format(value);
export const count = (value) => Number(value).toLocaleString("en");

export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return `${number(seconds * 1000)} ms`;
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600)} h`;
}

export const card = (size, title, remark, ...body) =>
  html("section", { class: size }, html("h2", {}, title, " ", html("small", {}, remark)), ...body);

export const note = (text) => html("p", { class: "note" }, text);

export const figures = (pairs) =>
  html("section", { class: "figures" }, pairs.map(([name, value]) => html("div", {}, html("b", {}, value), name)));

export const FRONT_DOOR = ["with no services", "a front door"];
export const queuedForPeers = ({ peers }) => peers.reduce((total, { queued }) => total + queued, 0);

export function table(headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, rows.map((cells) => row("td", cells)));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, row("th", headings)), body));
}

const PAGE = 50;

// One page of a long list, and the buttons that turn it.
export function paged(items, wanted) {
  const last = Math.max(Math.ceil(items.length / PAGE) - 1, 0);
  const page = Math.min(wanted, last);
  const shown = items.slice(page * PAGE, (page + 1) * PAGE);
  const button = (to, text) => html("button", { "data-page": to, disabled: to < 0 || to > last }, text);
  const range = `${count(page * PAGE + 1)}–${count(page * PAGE + shown.length)} of ${count(items.length)}`;
  const pager = html("div", { class: "pager" }, button(page - 1, "Previous"), button(page + 1, "Next"), range);
  return [shown, last ? pager : null];
}

// A failure is an alarm for this long, and after that only history.
const FRESH_SECONDS = 600;
export const isFresh = (outcomes) => Boolean(outcomes?.last_failure) && outcomes.last_failure_age_seconds < FRESH_SECONDS;

const UNSERVED = { failed: "failed", rejected: "rejected", timed_out: "timed out", server_errors: "answered 5xx" };
export const unserved = (outcomes) => Object.keys(UNSERVED).reduce((sum, key) => sum + Number(outcomes?.[key] ?? 0), 0);
export const unservedInWords = (outcomes) =>
  Object.entries(UNSERVED).filter(([key]) => Number(outcomes[key])).map(([key, word]) => `${count(outcomes[key])} ${word}`).join(", ");

export const failure = (outcomes) =>
  html("p", { class: isFresh(outcomes) ? "failure fresh" : "failure" }, `${duration(Math.ceil(outcomes.last_failure_age_seconds))} ago: ${outcomes.last_failure}`);

export const copyLabel = (service, number) => (number > 1 ? `${service}#${number}` : service);

// Empty unless a service has several copies on its edge, or one that is shunned.
export const copiesInWords = (copies) =>
  copies.length > 1 || copies[0]?.shunned
    ? copies.map(({ number, phase, devices, queued, in_service, shunned }) => {
        const word = phase.replace("PHASE_", "").replace("_", " ").toLowerCase();
        const where = devices.length ? ` on ${devices.join(", ")}` : "";
        const text = `copy ${number}: ${word}${where}, ${count(in_service)} in service, ${count(queued)} queued`;
        return html("div", { class: shunned ? "failing" : "note" }, shunned ? `${text}, shunned` : text);
      })
    : [];

export const bytes = (value) => (value < 1e10 ? `${Math.round(value / 1e6)} MB` : `${(value / 1e9).toFixed(1)} GB`);
export const amount = ({ in_megabytes }, value) => (in_megabytes ? bytes(value * 1e6) : `${value}`);
export const sizeInWords = ({ size_bytes, is_unmeasured }) => bytes(size_bytes) + (is_unmeasured ? " (not yet measured)" : "");

export const meterFigures = (memory) =>
  (memory?.devices ?? []).map(({ name, meter, used_bytes, total_bytes, trouble }) => [
    `${name ? `${name} (${meter})` : meter} in use`,
    trouble ? html("span", { class: "failing", title: trouble }, "cannot be read") : `${bytes(used_bytes)} of ${bytes(total_bytes)}`,
  ]);
