// The page of all edges.

import { QUIET_SECONDS, query } from "./api.js";
import { ago } from "./charts.js";
import { amount, card, count, duration, figures, html, isFresh, note, paged, table, unserved } from "./dom.js";
import { holdings } from "./peers.js";

const MOST_COLUMNS = 32;
const MOST_ALARMS = 20;

export async function load() {
  const edges = [];
  let page = { next_page_token: "" };
  do {
    page = await query("ListEdges", { page_size: 1000, page_token: page.next_page_token });
    edges.push(...page.edges);
  } while (page.next_page_token);
  return edges;
}

export const warning = (edges) => edges.find((edge) => edge.trouble)?.trouble ?? "";

function state(edge) {
  if (edge.trouble) return "trouble";
  if (!edge.connected) return "gone";
  if (edge.conflict) return "clash";
  if (edge.overview?.refused_reload) return "reload refused";
  if (isFresh(edge.outcomes)) return "failing";
  return edge.age_seconds > QUIET_SECONDS ? "quiet" : "connected";
}

const waited = (edge) => edge.overview?.waited_seconds ?? -1;
const link = (edge) => html("a", { href: `#${encodeURIComponent(edge.name)}` }, edge.name);
const why = (edge) =>
  edge.trouble || (edge.connected && (edge.conflict || edge.overview?.refused_reload || (isFresh(edge.outcomes) && edge.outcomes.last_failure))) || "";
const marked = (edge) => html("span", { class: edge.overview?.refused_reload ? "failing" : state(edge), title: why(edge) || false }, state(edge));

function alarms(edges) {
  const items = edges.slice(0, MOST_ALARMS).map((edge) => html("li", {}, html("b", {}, edge.name), `: ${state(edge)}`, why(edge) && `: ${why(edge)}`));
  const remark = edges.length > MOST_ALARMS ? `${MOST_ALARMS} of ${count(edges.length)}; filter for others` : "";
  return card("alarm", "In trouble", remark, html("ul", { class: "decisions" }, items));
}

export function render(edges, { matches, page }) {
  const sum = (key) => count(edges.reduce((total, edge) => total + Number(edge[key]), 0));
  const troubled = (edge) => state(edge) !== "connected";
  const chosen = edges.filter((edge) => matches(edge.name)).sort((a, b) => waited(b) - waited(a));
  const alarming = chosen.filter(troubled);
  const [shown, pager] = paged(chosen, page);
  const sharing = edges.filter((edge) => edge.peers && matches(edge.name)).slice(0, MOST_COLUMNS);
  const peers = ({ peers, peers_connected, forwarded }) => [
    html("span", { class: peers_connected < peers && "gone" }, peers ? `${peers_connected} of ${peers}` : "–"),
    count(forwarded),
  ];
  const rows = shown.map((edge) => [
    link(edge),
    marked(edge),
    edge.overview ? duration(waited(edge)) : "–",
    edge.overview ? count(edge.overview.evictions) : "–",
    edge.peers && !edge.services ? "a front door" : `${amount(edge, edge.used)} of ${amount(edge, edge.capacity)}`,
    count(edge.services),
    count(edge.queued),
    count(edge.arrivals),
    count(unserved(edge.outcomes)),
    edge.mean_latency_seconds ? duration(edge.mean_latency_seconds) : "–",
    ...(sharing.length ? peers(edge) : []),
    edge.overview?.version ?? "–",
    edge.overview?.file_hash.slice(0, 8) ?? "–",
    ago(edge.age_seconds),
  ]);
  const ofPeers = sharing.length ? ["Peers", "Forwarded"] : [];
  const headings = ["Edge", "State", "Waited", "Evictions", "Capacity used", "Services", "Queued", "Arrivals", "Errors", "Latency", ...ofPeers, "Version", "File", "Heard"];
  const none = note(edges.length ? "No edge matches the filter." : "No agent has connected yet.");
  return [
    figures([
      ["edges connected", `${count(edges.filter((edge) => edge.connected).length)} of ${count(edges.length)}`],
      ["services", sum("services")],
      ["requests queued", sum("queued")],
      ["arrivals", sum("arrivals")],
    ]),
    sharing.length ? holdings(sharing.map((edge) => (edge.connected ? edge : { ...edge, holdings: [] })), () => true) : null,
    alarming.length ? alarms(alarming) : null,
    card("", "Edges", "by their waiting in the last hour", rows.length ? table(headings, rows) : none, pager),
  ];
}
