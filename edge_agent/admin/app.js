// One edge's services, with buttons.

import { FRONT_DOOR, amount, bytes, copiesInWords, count, duration, failure, figures, html, isFresh, meterFigures, note, patch, queuedForPeers, sizeInWords, unservedInWords } from "./dom.js";

const [main, title, filter, stay, banner] = ["main", "#title", "#filter", "#for", "#warning"].map((s) => document.querySelector(s));
const outputs = new Map(); // of the services whose output is open
const underWay = new Set();
let data, lost, refused, timer;
let round = 0; // an answer to an earlier round is dropped

const pathOf = (verb, name) => (name === undefined ? verb : `services/${encodeURIComponent(name)}/${verb}`);

const headers = { "X-Requested-With": "Slotwise" }; // which no page of another origin can send

async function ask(path, options) {
  const response = await fetch(new URL(path, location.origin + location.pathname), { ...options, headers }).catch(() => {
    throw new Error("The agent does not answer");
  });
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.error.message ?? response.statusText);
  return response;
}

function serviceSection(service) {
  const { name, phase, devices, outcomes } = service;
  const button = (verb, text, disabled) =>
    html("button", { "data-verb": verb, "data-name": name, disabled: disabled || underWay.has(pathOf(verb, name)) }, text);
  const memory = data.memory.services.find((each) => each.name === name) ?? {};
  const facts = [
    service.description,
    Number(memory.used_bytes) && `uses ${bytes(memory.used_bytes)}`,
    Number(memory.peak_bytes) && `peak ${bytes(memory.peak_bytes)}`,
    Number(memory.size_bytes) && `size ${sizeInWords(memory)}`,
    outcomes?.note,
    service.unloaded_for_seconds && `stays stopped for ${duration(service.unloaded_for_seconds)}`,
    service.protocol !== "http" && `${service.protocol} on ${service.url.split("//")[1]}`,
    service.queued && `${count(service.queued)} queued`,
    service.in_service && `${count(service.in_service)} in service`,
    service.start_seconds && `starts in ${duration(service.start_seconds)}`,
    outcomes?.cold_seconds && `${duration(outcomes.cold_seconds)} slower when cold`,
    Number(outcomes?.restored_tokens) && `${count(Number(outcomes.restored_tokens))} tokens restored`,
    outcomes?.prompts_not_kept && `prompts not kept: ${outcomes.prompts_not_kept}`,
    outcomes?.stop_seconds && `stops in ${duration(outcomes.stop_seconds)}`,
    outcomes?.p50_latency_seconds && `p50 ${duration(outcomes.p50_latency_seconds)}, p99 ${duration(outcomes.p99_latency_seconds)}`,
    outcomes?.tokens_per_second && `${count(Math.round(outcomes.tokens_per_second))} tokens/s`,
    outcomes && unservedInWords(outcomes),
  ].filter(Boolean);
  const buttons = [
    button("warm", "Warm", phase === "running"),
    button("unload", "Unload", service.always_there),
    button("logs", outputs.has(name) ? "Hide output" : "Output", false),
  ];
  return html(
    "section",
    { class: isFresh(outcomes) ? "service alarm" : "service", "aria-label": name },
    html(
      "h2",
      {},
      service.protocol === "http" ? html("a", { href: service.url, rel: "noreferrer" }, name) : name,
      html("span", { class: phase }, phase.replace("_", " ") + (devices ? ` on ${devices}` : "")),
      html("span", { class: "buttons" }, buttons),
    ),
    html("p", { class: "note" }, facts.join(" · ")),
    html("div", { class: "failing" }, memory.shortage ? `Short of memory: ${memory.shortage}` : null),
    html("div", {}, copiesInWords(service.copies)),
    html("div", {}, outcomes?.last_failure ? failure(outcomes) : null),
    outputs.has(name) ? html("pre", { tabindex: 0 }, outputs.get(name) || "It has written nothing yet.") : null,
  );
}

function draw() {
  const warning = lost ? `${lost}.${data ? " What is shown is stale." : ""}` : (refused ?? "");
  banner.hidden = !warning;
  if (banner.textContent !== warning) banner.textContent = warning;
  if (!data) return;
  title.textContent = data.edge;
  document.title = `${data.edge} · Slotwise`;
  const reading = [...main.querySelectorAll("pre")].filter((pre) => pre.scrollHeight - pre.scrollTop > pre.clientHeight + 4);
  const more = data.count > data.services.length ? note(`These are ${data.services.length} of ${count(data.count)}; filter for others.`) : null;
  const failing = data.services.filter(({ outcomes }) => isFresh(outcomes)).map(({ name }) => name);
  const alarm = failing.length ? [["failing", html("span", { class: "failing" }, failing.slice(0, 5).join(", "))]] : [];
  const group = data.cordoned ? [["in its group", html("span", { class: "failing" }, "cordoned")]] : [];
  const used = `${amount(data, data.used)} of ${amount(data, data.capacity)}`;
  const own = data.front_door ? [FRONT_DOOR] : [["capacity used", used], ...meterFigures(data.memory), ["services", count(data.count)]];
  const heard = `${data.peers.filter(({ connected }) => connected).length} of ${data.peers.length}`;
  const peers = data.peers.length ? [["peers connected", heard], ["waiting for a peer", count(queuedForPeers(data))]] : [];
  const summary = figures([...own, ...peers, ...group, ...alarm]);
  patch(main, html("main", { class: Boolean(lost) && "stale" }, summary, data.services.map(serviceSection), more && html("section", {}, more)));
  for (const pre of main.querySelectorAll("pre")) if (!reading.includes(pre)) pre.scrollTop = pre.scrollHeight;
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  if (!document.hidden || !data) {
    try {
      const options = { signal: AbortSignal.timeout(5000) };
      const listed = await (await ask(`services?${new URLSearchParams({ match: filter.value.trim() })}`, options)).json();
      for (const { name } of listed.services.filter(({ name }) => outputs.has(name))) {
        const text = await (await ask(pathOf("logs", name), options)).text();
        if (outputs.has(name)) outputs.set(name, text.replace(/\x1b\[[0-9;]*[A-Za-z]/g, ""));
      }
      if (mine === round) [data, lost] = [listed, null];
    } catch (error) {
      lost = error.message;
    }
  }
  if (mine !== round) return;
  timer = setTimeout(refresh, 1000);
  draw();
}

document.addEventListener("click", async ({ target }) => {
  const { verb, name } = target.dataset;
  if (verb === "logs") {
    if (!outputs.delete(name)) outputs.set(name, " ");
  } else if (verb) {
    const path = pathOf(verb, name);
    underWay.add(path);
    refused = null;
    refresh();
    await ask(verb === "unload" ? `${path}?for=${stay.value}` : path, { method: "POST" }).catch((error) => (refused = error.message));
    underWay.delete(path);
  }
  if (verb) refresh();
});
filter.addEventListener("input", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
