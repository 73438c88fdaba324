// Edges that share their slots.

import { legend } from "./charts.js";
import { card, count, duration, html, note, table } from "./dom.js";

const MOST_ROWS = 40;
const UNPLACED = ["PHASE_STOPPED", "PHASE_PAUSED", "PHASE_ASLEEP"];

function mark(holding) {
  if (!holding) return "";
  const { phase, requests } = holding;
  const kind = UNPLACED.includes(phase) ? "waits" : phase === "PHASE_RUNNING" ? "holds" : "changes";
  const word = kind === "waits" ? "waiting" : phase.replace("PHASE_", "").replace("_", " ").toLowerCase();
  return html("span", { class: `mark ${kind}` }, requests ? `${word}, ${count(requests)}` : word);
}

// A column for each edge, and a row for each service that any of them holds.
export function holdings(edges, matches) {
  const held = edges.map((edge) => new Map(edge.connected ? edge.holdings.map((each) => [each.service, each]) : []));
  const names = [...new Set(held.flatMap((each) => [...each.keys()]))].filter(matches).sort();
  const headings = edges.map(({ name, connected }) =>
    html("span", { class: !connected && "gone" }, connected ? name : `${name} (lost)`),
  );
  const rows = names.slice(0, MOST_ROWS).map((name) => [name, ...held.map((each) => mark(each.get(name)))]);
  const key = legend([["var(--running)", "running"], ["var(--changing)", "on its way in or out"], ["var(--rule)", "waiting for a slot"]]);
  const remark = names.length > MOST_ROWS ? `the first ${MOST_ROWS} of ${count(names.length)}` : "with the requests that each has";
  return card("holdings", "Who holds what", remark, rows.length ? [table(["Service", ...headings], rows), key] : note("Nothing is placed."));
}

export function peerCards({ edge, services, peers }, matches) {
  if (!peers.length) return [];
  const own = services
    .map(({ name, placed, phase, queued, in_service }) => ({ service: name, placed, phase, requests: queued + in_service }))
    .filter(({ placed, requests }) => placed || requests);
  const group = [{ name: edge, connected: true, holdings: own }, ...peers.map((peer) => ({ ...peer, name: peer.edge || peer.url }))];
  const rows = peers.map((peer) => [
    html("span", { title: peer.url }, peer.edge || peer.url),
    html("span", { class: peer.connected ? "connected" : "gone wraps" }, peer.connected ? "connected" : `passed over: ${peer.trouble}`),
    peer.connected ? duration(peer.hop_seconds) : "–",
    count(peer.forwarded),
    count(peer.received),
  ]);
  return [
    holdings(group.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true })), matches),
    card("", "Peers", "requests since this agent started", table(["Peer", "State", "Hop", "Sent to it", "Taken from it"], rows)),
  ];
}
