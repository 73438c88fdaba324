// Edges that share their slots.

import { legend } from "./charts.js";
import { card, count, duration, html, note, table } from "./dom.js";

const MOST_ROWS = 40;
const UNPLACED = ["PHASE_STOPPED", "PHASE_PAUSED", "PHASE_ASLEEP"];

function mark({ phase, requests, shunned }) {
  const kind = UNPLACED.includes(phase) ? "waits" : phase === "PHASE_RUNNING" && !shunned ? "holds" : "changes";
  const word = shunned ? "shunned" : kind === "waits" ? "waiting" : phase.replace("PHASE_", "").replace("_", " ").toLowerCase();
  return html("span", { class: `mark ${kind}` }, requests ? `${word}, ${count(requests)}` : word);
}

// A column for each edge, and a row for each service that any of them holds.
export function holdings(edges, matches) {
  const held = edges.map((edge) => edge.holdings);
  const names = [...new Set(held.flat().map(({ service }) => service))].filter(matches).sort();
  const headings = edges.map(({ name, connected, cordoned }) =>
    html("span", { class: !connected && "gone" }, name + (!connected ? " (lost)" : cordoned ? " (cordoned)" : "")),
  );
  const marks = (name, copies) => html("span", {}, copies.filter(({ service }) => service === name).flatMap((each) => [mark(each), " "]).slice(0, -1));
  const rows = names.slice(0, MOST_ROWS).map((name) => [name, ...held.map((copies) => marks(name, copies))]);
  const key = legend([["var(--running)", "running"], ["var(--changing)", "on its way in or out"], ["var(--rule)", "waiting for a slot"]]);
  const remark = names.length > MOST_ROWS ? `the first ${MOST_ROWS} of ${count(names.length)}` : "with the requests that each has";
  return card("holdings", "Who holds what", remark, rows.length ? [table(["Service", ...headings], rows), key] : note("Nothing is placed."));
}

export function peerCards({ edge, services, peers, cordoned }, matches) {
  if (!peers.length) return [];
  const own = services
    .flatMap((service) => (service.copies.length ? service.copies : [service]).map((copy) => ({ ...copy, service: service.name })))
    .map((copy) => ({ ...copy, requests: copy.queued + copy.in_service }))
    .filter(({ phase, requests }) => requests || !UNPLACED.includes(phase));
  const others = peers.map((peer) => ({ ...peer, name: peer.edge || peer.url, cordoned: peer.closed }));
  const group = [{ name: edge, connected: true, cordoned, holdings: own }, ...others];
  const rows = peers.map((peer) => [
    html("span", { title: peer.url }, peer.edge || peer.url),
    html("span", { class: peer.connected ? "connected" : "gone wraps" }, (peer.connected ? "connected" : `passed over: ${peer.trouble}`) + (peer.queued ? `; ${count(peer.queued)} waiting for it` : "")),
    peer.connected ? duration(peer.hop_seconds) : "–",
    count(peer.forwarded),
    count(peer.received),
    html("span", { title: peer.last_failure || false }, count(peer.failed)),
  ]);
  return [
    holdings(group.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true })), matches),
    card("", "Peers", "requests since this agent started", [table(["Peer", "State", "Hop", "Sent to it", "Taken from it", "Failed"], rows), ...peers.filter((peer) => peer.warning).map((peer) => note(peer.warning))]),
  ];
}
