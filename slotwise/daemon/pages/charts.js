// Line charts and the placement timeline, as SVG drawn at the size that it is shown.

import { duration, html, svg } from "./dom.js";

export const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00"];

export const ago = (seconds) => (seconds < 0.05 ? "now" : `${duration(seconds)} ago`);

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value);
}

function axisLabels(left, right, y, label) {
  return ["start", "middle", "end"].map((anchor, i) =>
    svg("text", { x: left + ((right - left) * i) / 2, y, "text-anchor": anchor }, label(i / 2)),
  );
}

// Each series has `points`, a list of [x, y] with x from 0 to 1, and may have `colour` and `dashed`.
export function lines(series, { width, height, title, xLabel, yLabel, logarithmic = false }) {
  const [left, right, top, bottom] = [56, width - 4, 8, height - 20];
  const drawn = series.map((s) => s.points.filter(([, y]) => y > 0 || (y === 0 && !logarithmic)));
  const values = drawn.flat().map(([, y]) => y);
  let scale, unscale;
  if (logarithmic) {
    const low = Math.floor(Math.log10(Math.min(...values, 1)));
    const decades = 2 * Math.ceil((Math.log10(Math.max(...values, 10)) - low) / 2);
    [scale, unscale] = [(y) => (Math.log10(y) - low) / decades, (share) => 10 ** (low + share * decades)];
  } else {
    const high = roundUp(Math.max(...values, 0));
    [scale, unscale] = [(y) => y / high, (share) => share * high];
  }
  const at = ([x, y]) => `${(left + x * (right - left)).toFixed(1)},${(bottom - scale(y) * (bottom - top)).toFixed(1)}`;
  const rules = [0, 0.5, 1].flatMap((share) => {
    const y = bottom - share * (bottom - top);
    return [
      svg("line", { class: "grid", x1: left, x2: right, y1: y, y2: y }),
      svg("text", { x: left - 6, y: y + 4, "text-anchor": "end" }, yLabel(unscale(share))),
    ];
  });
  const paths = series.map(({ colour, dashed }, i) =>
    svg("polyline", {
      class: "line",
      stroke: colour ?? "var(--running)",
      "stroke-dasharray": dashed ? "4 4" : false,
      points: drawn[i].map(at).join(" "),
    }),
  );
  const frame = { width, height, role: "img", "aria-label": title };
  return svg("svg", frame, rules, paths, axisLabels(left, right, height - 4, xLabel));
}

export const legend = (entries) =>
  html("div", { class: "legend" }, entries.map(([colour, text]) =>
    html("span", {}, svg("svg", { width: 10, height: 10 }, svg("rect", { width: 10, height: 10, rx: 2, fill: colour })), text),
  ));

// `rows` is a list of [name, position]; `samples` are the history's placements, oldest first.
export function timeline(rows, samples, { width, span, until }) {
  const [left, pitch] = [Math.min(130, width / 4), 17];
  const x = (age) => left + (width - left) * Math.max(1 - age / span, 0);
  const letters = Math.floor(left / 7) - 1;
  const drawn = rows.flatMap(([name, position], row) => {
    const bars = ["running", "changing"].map((kind) => {
      let [path, since] = ["", null];
      for (const sample of [...samples, { age_seconds: until, [kind]: [] }]) {
        const [placed, now] = [sample[kind].includes(position), x(sample.age_seconds)];
        if (placed) since ??= now;
        if (!placed && since !== null) {
          if (now > left) path += `M${since.toFixed(1)} ${row * pitch + 2}h${Math.max(now - since, 0.6).toFixed(1)}v13H${since.toFixed(1)}z`;
          since = null;
        }
      }
      return svg("path", { d: path, fill: `var(--${kind})` });
    });
    const short = name.length > letters ? `${name.slice(0, letters - 1)}…` : name;
    return [
      svg("line", { class: "grid", x1: left, x2: width, y1: row * pitch + 8.5, y2: row * pitch + 8.5 }),
      svg("text", { x: 0, y: row * pitch + 13 }, short, svg("title", {}, name)),
      ...bars,
    ];
  });
  const height = rows.length * pitch + 18;
  const labels = axisLabels(left, width, height - 3, (share) => ago(span * (1 - share)));
  return svg("svg", { id: "timeline", width, height, role: "img", "aria-label": "What was placed" }, drawn, labels);
}
