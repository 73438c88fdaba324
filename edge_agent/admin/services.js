// One service, with its buttons and its output.

import { servicePath } from "./api.js";
import { bytes, copiesInWords, count, duration, failure, html, isFresh, sizeInWords, unservedInWords } from "./dom.js";

export function serviceSection(service, data, { outputs, underWay }) {
  const { name, phase, devices, outcomes } = service;
  const button = (verb, text, disabled) =>
    html("button", { "data-verb": verb, "data-name": name, disabled: disabled || underWay.has(servicePath(verb, name)) }, text);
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
