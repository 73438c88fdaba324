// The page of all edges.

import { QUIET_SECONDS, query } from "./api.js";
import { ago } from "./charts.js";
import { amount, card, count, duration, figures, html, isFresh, note, paged, table, unserved } from "./dom.js";
import { holdings } from "./peers.js";

const MOST_COLUMNS = 32;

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
  if (isFresh(edge.outcomes)) return "failing";
  return edge.age_seconds > QUIET_SECONDS ? "quiet" : "connected";
}

export function render(edges, { matches, page }) {
  const sum = (key) => count(edges.reduce((total, edge) => total + Number(edge[key]), 0));
  const troubled = (edge) => state(edge) !== "connected";
  const chosen = edges.filter((edge) => matches(edge.name)).sort((a, b) => troubled(b) - troubled(a));
  const [shown, pager] = paged(chosen, page);
  const sharing = edges.filter((edge) => edge.peers && matches(edge.name)).slice(0, MOST_COLUMNS);
  const peers = ({ peers, peers_connected, forwarded }) => [
    html("span", { class: peers_connected < peers && "gone" }, peers ? `${peers_connected} of ${peers}` : "–"),
    count(forwarded),
  ];
  const rows = shown.map((edge) => [
    html("a", { href: `#${encodeURIComponent(edge.name)}` }, edge.name),
    html("span", { class: state(edge), title: edge.outcomes?.last_failure ?? false }, state(edge)),
    edge.peers && !edge.services ? "a front door" : `${amount(edge, edge.used)} of ${amount(edge, edge.capacity)}`,
    count(edge.services),
    count(edge.queued),
    count(edge.arrivals),
    count(unserved(edge.outcomes)),
    edge.mean_latency_seconds ? duration(edge.mean_latency_seconds) : "–",
    ...(sharing.length ? peers(edge) : []),
    ago(edge.age_seconds),
  ]);
  const ofPeers = sharing.length ? ["Peers", "Forwarded"] : [];
  const headings = ["Edge", "State", "Capacity used", "Services", "Queued", "Arrivals", "Errors", "Latency", ...ofPeers, "Heard"];
  const none = note(edges.length ? "No edge matches the filter." : "No agent has connected yet.");
  return [
    figures([
      ["edges connected", `${count(edges.filter((edge) => edge.connected).length)} of ${count(edges.length)}`],
      ["services", sum("services")],
      ["requests queued", sum("queued")],
      ["arrivals", sum("arrivals")],
    ]),
    sharing.length ? holdings(sharing.map((edge) => (edge.connected ? edge : { ...edge, holdings: [] })), () => true) : null,
    card("", "Edges", "those in trouble first", rows.length ? table(headings, rows) : none, pager),
  ];
}
