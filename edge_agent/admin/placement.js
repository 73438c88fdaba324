// What is loaded now, what has been, and why.

import { COLOURS, ago, legend, timeline } from "./charts.js";
import { amount, card, html, note, svg } from "./dom.js";

const DECISIONS_SHOWN = 8;

function bar(data, { name, capacity }) {
  const meter = data.memory.devices.find((each) => each.name === name);
  const whole = Math.max(data.memory.is_metered ? Number(meter?.total_bytes ?? 0) / 1e6 : 0, capacity);
  const placed = data.placed.filter(({ device }) => device === name);
  const parts = placed.map(({ service, phase, size }, i) => ({
    size,
    colour: COLOURS[i % COLOURS.length],
    text: `${service}: ${amount(data, size)}${phase === "running" ? "" : `, ${phase.replace("_", " ")}`}`,
  }));
  const free = Math.max(capacity - parts.reduce((sum, { size }) => sum + size, 0), 0);
  parts.push({ size: free, colour: "var(--rule)", text: `free: ${amount(data, free)}` });
  if (whole > capacity) {
    const size = whole - capacity;
    parts.push({ size, colour: "var(--faint)", text: `other programs, and a reserve: ${amount(data, size)}` });
  }
  let taken = 0;
  const rects = parts.map(({ size, colour, text }) => {
    const x = `${(100 * (taken += size) - 100 * size) / whole}%`;
    return svg("rect", { x, width: `${(100 * size) / whole}%`, height: 26, fill: colour }, svg("title", {}, text));
  });
  const frame = { class: "bar", width: "100%", height: 26, role: "img", "aria-label": `What ${name || "the edge"} holds` };
  return html("div", { class: "device" }, name ? html("b", {}, name) : null, svg("svg", frame, rects), legend(parts.map(({ colour, text }) => [colour, text])));
}

export function loaded(data) {
  const devices = data.devices.length ? data.devices : [{ name: "", capacity: data.capacity }];
  const bars = devices.map(({ name, capacity }) => bar(data, { name, capacity: Number(capacity) }));
  return card("", data.in_megabytes ? "Memory" : "Slots", "the room that each service is given", bars);
}

export function history({ timeline: samples }, width) {
  const names = [...new Set(samples.flatMap(({ running, changing }) => [...running, ...changing]))].sort();
  if (!names.length) return card("", "Placed", "", note("Nothing has been placed yet."));
  const span = Math.max(samples[0].age_seconds, 10);
  const key = legend([["var(--running)", "running"], ["var(--changing)", "on its way in or out"]]);
  return card("", "Placed", "", timeline(names.map((name) => [name, name]), samples, { width, span, until: 0 }), key);
}

export function decisions(data) {
  const items = data.decisions.slice(-DECISIONS_SHOWN).reverse().map(({ age_seconds, action, service, reason, indices }) => {
    const title = Object.entries(indices).map(([name, index]) => `${name} has index ${index.toPrecision(4)}`).join("; ");
    return html("li", { title: title || false }, html("span", { class: "note" }, `${ago(Math.round(age_seconds))} `), html("b", {}, `${action} ${service}`), `: ${reason}`);
  });
  return card("", "Recent decisions", "", items.length ? html("ul", { class: "decisions" }, items) : note("None so far."));
}
