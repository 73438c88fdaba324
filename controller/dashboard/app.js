// Keeps the page that the address names up to date, and says when it is not.

import { ago } from "./charts.js";
import { html, patch } from "./dom.js";
import * as edgePage from "./edge.js";
import * as fleetPage from "./fleet.js";

const [main, title, filter, banner] = ["main", "#title", "#filter", "#warning"].map((s) => document.querySelector(s));
const matches = (name) => name.toLowerCase().includes(filter.value.trim().toLowerCase());

let edge, view, data, loadedAt, failure, page, timer;
let round = 0; // an answer to an earlier round is dropped

function draw() {
  const age = data ? ` What is shown is stale: it is from ${ago((performance.now() - loadedAt) / 1000)}.` : "";
  const warning = failure ? `${failure}.${age}` : data ? view.warning(data) : "";
  banner.hidden = !warning;
  if (banner.textContent !== warning) banner.textContent = warning;
  const cards = data ? view.render(data, { matches, page, width: main.clientWidth - 32 }) : [];
  patch(main, html("main", { class: warning.includes("stale") && "stale" }, cards));
}

async function refresh() {
  clearTimeout(timer);
  const [mine, began] = [++round, performance.now()];
  if (!document.hidden || !data) {
    const [loaded, error] = await view.load({ edge, matches }).then((found) => [found], (e) => [null, e.message]);
    if (mine !== round) return;
    failure = error;
    if (loaded) [data, loadedAt] = [loaded, performance.now()];
  }
  // A large fleet is asked less often, so that a dashboard takes a small share of the controller.
  timer = setTimeout(refresh, failure ? 1000 : Math.min(Math.max(10 * (performance.now() - began), 1000), 5000));
  draw();
}

function route() {
  try {
    edge = decodeURIComponent(location.hash.slice(1));
  } catch {
    edge = location.hash.slice(1);
  }
  [view, data, failure, page, filter.value] = [edge ? edgePage : fleetPage, null, null, 0, ""];
  title.textContent = edge || "Fleet";
  document.title = `${title.textContent} · Slotwise`;
  filter.placeholder = edge ? "Filter services" : "Filter edges";
  draw();
  refresh();
}

main.addEventListener("click", ({ target }) => {
  if (target.dataset.page) {
    page = Number(target.dataset.page);
    draw();
  }
});
filter.addEventListener("input", () => {
  page = 0;
  edge ? refresh() : draw();
});
addEventListener("resize", draw);
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", refresh);
route();
