// The page of all edges.

import { QUIET_SECONDS, query } from "./api.js";
import { ago } from "./charts.js";
import { card, count, duration, figures, html, note, paged, table } from "./dom.js";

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
  return edge.age_seconds > QUIET_SECONDS ? "quiet" : "connected";
}

export function render(edges, { matches, page }) {
  const sum = (key) => count(edges.reduce((total, edge) => total + Number(edge[key]), 0));
  const troubled = (edge) => state(edge) !== "connected";
  const chosen = edges.filter((edge) => matches(edge.name)).sort((a, b) => troubled(b) - troubled(a));
  const [shown, pager] = paged(chosen, page);
  const rows = shown.map((edge) => [
    html("a", { href: `#${encodeURIComponent(edge.name)}` }, edge.name),
    html("span", { class: state(edge) }, state(edge)),
    `${edge.used} of ${edge.capacity}`,
    count(edge.services),
    count(edge.queued),
    count(edge.arrivals),
    edge.mean_latency_seconds ? duration(edge.mean_latency_seconds) : "–",
    ago(edge.age_seconds),
  ]);
  const headings = ["Edge", "State", "Capacity used", "Services", "Queued", "Arrivals", "Latency", "Heard"];
  const none = note(edges.length ? "No edge matches the filter." : "No agent has connected yet.");
  return [
    figures([
      ["edges connected", `${count(edges.filter((edge) => edge.connected).length)} of ${count(edges.length)}`],
      ["services", sum("services")],
      ["requests queued", sum("queued")],
      ["arrivals", sum("arrivals")],
    ]),
    card("", "Edges", "those in trouble first", rows.length ? table(headings, rows) : none, pager),
  ];
}
