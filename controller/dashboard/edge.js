// The page of one edge.

import { QUIET_SECONDS, query } from "./api.js";
import { COLOURS, ago, legend, lines, timeline } from "./charts.js";
import { FRONT_DOOR, amount, bytes, card, copiesInWords, copyLabel, count, duration, failure, figures, html, isFresh, meterFigures, note, number, paged, queuedForPeers, sizeInWords, table, unserved, unservedInWords } from "./dom.js";
import { peerCards } from "./peers.js";

const TIMELINE_ROWS = 20;
const FAILURES_SHOWN = 6;
const LAST_STATE = 16;

const busiest = (services, most) => [...services].sort((a, b) => b.arrivals - a.arrivals).slice(0, most);

export async function load({ edge, matches }) {
  const [answer, estimates, history] = await Promise.all(
    ["GetPlacement", "GetEstimates", "GetHistory"].map((method) => query(method, { edge })),
  );
  const services = estimates.services.filter((service) => matches(service.name));
  const curves = busiest(services, COLOURS.length).sort((a, b) => services.indexOf(a) - services.indexOf(b));
  const tables = await Promise.all(curves.map(({ name }) => query("GetIndexTable", { edge, service: name })));
  return { ...answer, estimates, history, services, curves, tables };
}

export function warning({ placement, age_seconds, overview }) {
  const old = `What is shown is stale: it was last heard ${ago(age_seconds)}.`;
  if (!placement.connected) return `This edge's agent is not connected. ${old}`;
  if (age_seconds > QUIET_SECONDS) return `This edge's agent has gone quiet. ${old}`;
  if (placement.conflict) return `Name clash: ${placement.conflict}.`;
  return placement.trouble || (overview?.refused_reload ? `Its last reload was refused: ${overview.refused_reload}` : "");
}

function placements({ placement, history, services }, width) {
  const samples = history.placements;
  if (!samples.length) return note("Nothing has been placed since this controller took the edge.");
  const until = placement.connected ? 0 : history.age_seconds;
  // The more swaps there are, the shorter the window in which they can be told apart.
  const span = Math.max(samples[Math.max(samples.length - 250, 0)].age_seconds, 10);
  const chosen = new Set(busiest(services, TIMELINE_ROWS).map(({ name }) => name));
  const rows = history.services.map((name, position) => [name, position]).filter(([name]) => chosen.has(name));
  const key = legend([["var(--running)", "running"], ["var(--changing)", "on its way in or out"]]);
  return [timeline(rows, samples, { width, span, until }), key];
}

function traffic({ history }, width, title, key, yLabel) {
  const samples = history.traffic.filter((sample) => key in sample);
  if (samples.length < 2) return card("third", title, "", note("Too few reports so far."));
  const span = history.traffic[0].age_seconds;
  const points = samples.map((sample) => [1 - sample.age_seconds / span, Number(sample[key])]);
  const xLabel = (share) => ago(Math.round(span * (1 - share)));
  return card("third", title, "", lines([{ points }], { width, height: 110, title, xLabel, yLabel }));
}

function servicesTable({ placement, services }, page) {
  const states = new Map(placement.services.map((service) => [service.name, service]));
  const rate = ({ value, low, high }) =>
    html("span", {}, number(value), html("span", { class: "note" }, ` (${number(low)}–${number(high)})`));
  const [shown, pager] = paged(services.filter(({ name }) => states.has(name)), page);
  const anyWoke = services.some((service) => Number(service.wakes));
  const anyWrote = services.some((service) => service.outcomes?.tokens_per_second);
  const costs = [["Cold", "cold_seconds"], ["Stop", "stop_seconds"]].filter(([, key]) => services.some((service) => service.outcomes?.[key]));
  const memories = new Map(placement.memory?.services.map((each) => [each.name, each]));
  const memoryHeadings = memories.size ? ["Uses", "Peak", ...(placement.memory.is_metered ? ["Size"] : [])] : [];
  const memoryCells = (memory = {}) =>
    [
      ...[memory.used_bytes, memory.peak_bytes].map((value) => (Number(value) ? bytes(value) : "–")),
      memory.shortage ? html("span", { class: "failing", title: memory.shortage }, "short of memory") : Number(memory.size_bytes) ? sizeInWords(memory) : "–",
    ].slice(0, memoryHeadings.length);
  const rows = shown.map((service) => {
    const { phase, devices, queued, in_service, copies } = states.get(service.name);
    const { outcomes } = service;
    const word = phase.replace("PHASE_", "").toLowerCase();
    const where = devices.length ? ` on ${devices.join(", ")}` : "";
    const barred = outcomes?.unloaded_for_seconds ? ` for ${duration(outcomes.unloaded_for_seconds)}` : "";
    return [
      html("span", { title: service.name, class: isFresh(outcomes) && "failing" }, service.name),
      html("span", { class: word, title: outcomes?.note || false }, word.replace("_", " ") + where + barred, copiesInWords(copies)),
      ...memoryCells(memories.get(service.name)),
      count(queued),
      count(in_service),
      rate(service.arrival_rate),
      Number(service.deliveries) ? rate(service.delivery_rate) : "–",
      Number(service.starts) ? duration(service.start_seconds) : "–",
      ...costs.map(([, key]) => (outcomes?.[key] ? duration(outcomes[key]) : "–")),
      ...(anyWoke ? [Number(service.wakes) ? duration(service.wake_seconds) : "–"] : []),
      ...[service.mean_latency_seconds, outcomes?.p50_latency_seconds, outcomes?.p99_latency_seconds].map((s) => (s ? duration(s) : "–")),
      ...(anyWrote ? [outcomes?.tokens_per_second ? number(outcomes.tokens_per_second) : "–"] : []),
    ];
  });
  const times = ["Start", ...costs.map(([heading]) => heading), ...(anyWoke ? ["Wake"] : []), "Mean latency", "p50", "p99", ...(anyWrote ? ["Tokens/s"] : [])];
  const headings = ["Service", "Phase", ...memoryHeadings, "Queued", "In service", "Arrivals/s", "Deliveries/s", ...times];
  return rows.length ? [table(headings, rows), pager] : note("No service matches the filter.");
}

function curvesOf(service, { rows: [row], demands, counts }, colour) {
  const points = (states, values) => states.map((s, i) => [s / LAST_STATE, values[i]]).filter(([x]) => x <= 1);
  if (!row.keep.length) return [{ colour, points: points([...row.index.keys()], row.index) }];
  const demand = service.arrival_rate.value * (service.start_seconds + 1 / service.delivery_rate.value);
  const level = Math.min(Math.max(Math.round(Math.log2(demand / demands[0])), 0), demands.length - 1);
  const at = (grid) => points(counts, grid.slice(level * counts.length));
  return [{ colour, points: at(row.start) }, { colour, dashed: true, points: at(row.keep) }];
}

function indices({ curves, tables }, width) {
  if (!tables.length || !tables[0].rows.length) return card("half", "Indices", "", note("There are none to show."));
  const series = tables.flatMap((answer, i) => curvesOf(curves[i], answer, COLOURS[i]));
  const logarithmic = series.some(({ dashed }) => dashed);
  const remark = logarithmic ? "solid to start, dashed to keep, at the estimated rate" : "of the busiest services";
  const xLabel = (share) => `${share * LAST_STATE}${share === 1 ? " requests" : ""}`;
  const yLabel = (value) => (value >= 1e5 ? value.toExponential(0) : number(value));
  const chart = lines(series, { width, height: 200, title: "Index curves", xLabel, yLabel, logarithmic });
  return card("half", "Indices", remark, chart, legend(curves.map(({ name }, i) => [COLOURS[i], name])));
}

function decisions({ history }, matches) {
  const items = history.decisions.filter(({ service, reason, superseded }) => !superseded && (matches(service) || matches(reason))).slice(-9).reverse().map((d) =>
    html("li", {}, html("span", { class: "note" }, `${ago(d.age_seconds)} `), html("b", {}, `${d.action} ${copyLabel(d.service, d.copy)}`), `: ${d.reason}`),
  );
  return items.length ? html("ul", { class: "decisions" }, items) : note("None so far.");
}

function failures({ services }) {
  const age = ({ outcomes }) => outcomes.last_failure_age_seconds;
  const failed = services.filter(({ outcomes }) => outcomes?.last_failure).sort((a, b) => age(a) - age(b));
  if (!failed.length) return null;
  const items = failed.slice(0, FAILURES_SHOWN).map(({ name, outcomes }) =>
    html("li", {}, html("b", {}, name), " ", unservedInWords(outcomes), failure(outcomes)),
  );
  const remark = `since the agent started${failed.length > FAILURES_SHOWN ? `; the latest of ${count(failed.length)} services` : ""}`;
  return card(isFresh(failed[0].outcomes) ? "alarm" : "", "Failures", remark, html("ul", { class: "decisions" }, items));
}

export function render(data, { matches, page, width }) {
  const { placement, estimates, tables } = data;
  const inside = (parts) => Math.floor((innerWidth < 900 ? width : (width + 12) / parts - 12) - 26);
  const sum = (value) => placement.services.reduce((total, service) => total + Number(value(service)), 0);
  const part = (used, all) => `${amount(placement, used)} of ${amount(placement, all)}`;
  const inUse = placement.devices.length ? placement.devices.reduce((total, { used }) => total + used, 0) : sum((s) => s.placed * s.size);
  const limit = placement.sleep_capacity;
  const some = data.services.length > TIMELINE_ROWS ? `the ${TIMELINE_ROWS} busiest; filter for others` : "";
  return [
    figures([
      placement.services.length ? ["capacity used", part(inUse, placement.capacity)] : FRONT_DOOR,
      ...placement.devices.map(({ name, used, capacity }) => [`device ${name}`, part(used, capacity)]),
      ...meterFigures(placement.memory),
      ...(Number(placement.asleep) || limit ? [["asleep", limit ? part(placement.asleep, limit) : amount(placement, placement.asleep)]] : []),
      ...(placement.cordoned ? [["in its group", html("span", { class: "failing" }, "cordoned")]] : []),
      ["services", count(placement.services.length)],
      ["requests queued", count(sum((s) => s.queued) + queuedForPeers(placement))],
      ["arrivals", count(sum((s) => s.arrivals))],
      ["errors", count(estimates.services.reduce((total, { outcomes }) => total + unserved(outcomes), 0))],
      ["policy", tables[0]?.policy ?? "–"],
      ["episodes", count(estimates.episodes)],
      ...(/^https?:\/\//.test(placement.admin_url) ? [["requests and output", html("a", { href: placement.admin_url, rel: "noreferrer" }, "its own page")]] : []),
      ["table", `${placement.table_version.epoch}.${placement.table_version.sequence}`],
    ]),
    failures(data),
    ...peerCards(placement, matches),
    card("", "Placed", some, placements(data, inside(1))),
    traffic(data, inside(3), "Arrivals a second", "arrival_rate", number),
    traffic(data, inside(3), "Mean latency", "mean_latency_seconds", duration),
    traffic(data, inside(3), "Requests queued", "queued", number),
    indices(data, inside(2)),
    card("half", "Recent decisions", "", decisions(data, matches)),
    card("", "Services", `estimates with ${estimates.confidence * 100}% intervals`, servicesTable(data, page)),
  ];
}
