// What the panel says about an answer or an event.

import { $, amount, clock, distance, duration, element, words } from "./text.js";

const FEED_LENGTH = 50;
const line = (swatch, label, value) => element("p", { class: "line" }, swatch && element("i", { class: swatch }), element("span", {}, label), element("span", {}, value));
const obstacle = (one) => words(one.variable ?? one.keyword ?? one.limit ?? one.cause);
const waitAtOrigin = (route) => route.waits.find((wait) => wait.start === route.depart);
// Rounded up, since the road may be blocked until that very moment.
const endOf = (wait) => clock(Math.ceil((Date.parse(wait.start) + 1000 * wait.duration_s) / 60000) * 60000);

function show(state, ...children) {
  $("answer").dataset.state = state;
  $("answer").replaceChildren(...children.filter(Boolean));
}

export const showHint = (text) => show("empty", element("p", { class: "quiet" }, text));

export function showFailure(reply) {
  const [first] = reply.blocked_by ?? [];
  const why = first
    ? `Blocked by ${obstacle(first)}${first.street ? ` on ${first.street}` : ""}${first.until ? ` until ${clock(first.until)}` : ""}.`
    : (reply.reason ?? reply.error.message);
  const advice = first?.until && element("p", { class: "quiet" }, "Try leaving later, or allow waiting.");
  show(reply.status, element("p", { class: "headline" }, reply.status === "no_route" ? "No route" : "No answer"), element("p", {}, why), advice);
}

// The worst value met on each part of the trip, against the limit.
function chart(best, plain, rule) {
  const [width, height, top, bottom] = [306, 96, 8, 80];
  const limit = rule.above ?? rule.below;
  const known = (route) => (route?.profile ?? []).filter((part) => part.values[0] !== null);
  const values = [limit, ...[best, plain].flatMap(known).map((part) => part.values[0])];
  const [low, high] = [Math.min(0, ...values), Math.max(...values)];
  const x = (time) => (width * (Date.parse(time) - Date.parse(best.depart))) / Math.max(1, 1000 * best.duration_s);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
  const box = (part) => `M${x(part.start)},${bottom}V${y(part.values[0])}H${x(part.end)}V${bottom}`;
  const outline = (route) =>
    known(route).map((part, i, all) => `${all[i - 1]?.end === part.start ? "L" : "M"}${x(part.start)},${y(part.values[0])}H${x(part.end)}`).join("");
  return element(
    "svg",
    { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${words(rule.variable)} along the trip` },
    element("path", { class: "area", d: known(best).map(box).join("") }),
    element("path", { class: "unavoided", d: outline(plain) }),
    element("path", { class: "value", d: outline(best) }),
    element("line", { class: "limit", x1: 0, x2: width, y1: y(limit), y2: y(limit) }),
    element("text", { class: "limit-text", x: width, y: Math.max(9, y(limit) - 4), "text-anchor": "end" }, `limit ${amount(limit)}`),
    element("text", { x: 0, y: height - 3 }, clock(best.depart)),
    element("text", { x: width, y: height - 3, "text-anchor": "end" }, clock(best.arrive)),
  );
}

export function showRoute(reply, plain, others, rule) {
  const [best] = reply.routes;
  const [worst] = best.worst;
  const avoided = [...new Set(best.detour?.avoided.map(obstacle))].join(", ");
  const first = waitAtOrigin(best);
  const hasWeather = worst && worst.value !== null;
  show(
    "ok",
    element("p", { class: "headline" }, duration(best.duration_s), element("small", {}, `${distance(best.distance_m)} · arrives ${clock(best.arrive)}`)),
    first && element("p", { class: "headline", id: "leave" }, `Leave at ${endOf(first)}`),
    best.arrive_range && line(null, "Likely to arrive", best.arrive_range.map(clock).join(" to ")),
    best.margin_kept && line(null, "Margin for a faster or slower drive", "kept"),
    best.margin_kept === false && element("p", { class: "warning" }, "Margin not kept: a faster or slower drive may meet a hazard."),
    best.detour && element("p", {}, `${duration(best.detour.time_lost_s)} longer, to keep ${!avoided && best.margin_kept ? "the margin" : `clear of ${avoided || "obstacles"}`}.`),
    ...best.waits.slice(first ? 1 : 0).map((wait) => element("p", {}, `Wait ${duration(wait.duration_s)} from ${clock(wait.start)}.`)),
    plain && line("plain", "Fastest, whatever the weather", duration(plain.duration_s)),
    ...others.map((other) => line("other", `Alternative, ${distance(other.distance_m)}`, duration(other.duration_s))),
    hasWeather && line(null, `Worst ${words(worst.variable)} on the way`, `${amount(worst.value)} ${worst.unit ?? ""}`),
    hasWeather && chart(best, plain, rule),
    best.streets.length && element("p", { class: "quiet", id: "streets" }, best.streets.slice(0, 4).join(" › ") + (best.streets.length > 4 ? " › …" : "")),
    !reply.optimal && element("p", { class: "warning" }, "Not proved to be the fastest."),
    ...(reply.warnings ?? []).map((warning) => element("p", { class: "warning" }, `Note: ${warning}.`)),
  );
}

export function showLearned(learned) {
  $("learned").hidden = !learned;
  if (learned) $("learned").textContent = `Learning speeds from the fleet: ${learned.links.toLocaleString()} links driven.`;
}

export function showNearest({ vehicles }) {
  if (!vehicles.length) return showHint("No vehicle can get there.");
  show("ok", element("h2", {}, "Soonest there, by road"), ...vehicles.map((one, i) => line(null, `${i + 1}. ${one.id}`, duration(one.duration_s))));
}

function inWords(event) {
  const route = event.routes?.[0];
  const first = route && waitAtOrigin(route);
  const next = route ? `${first ? `leaves at ${endOf(first)}, ` : route.waits.length ? "waits, " : ""}arrives ${clock(route.arrive)}` : "no route";
  const said = {
    blocked: route ? `rerouted, ${next}` : "blocked, no route",
    margin: `margin used up, ${next}`,
    better: `better way, ${next}`,
    available: `route open, ${next}`,
    deviation: `left its route, ${next}`,
    arrival: next,
    coverage: route?.forecast_coverage < 1 ? "forecast has gaps" : "forecast is whole",
    enter: `${event.vehicle} entered`,
    leave: `${event.vehicle} left`,
  };
  return `${said[event.event] ?? words(event.event)} (${event.cause})`;
}

export function showEvent(event) {
  $("feed").querySelector(".empty")?.remove();
  $("feed").prepend(element("li", { "data-event": event.event }, element("time", {}, clock(event.at)), element("b", {}, event.watch), ` ${inWords(event)}`));
  $("feed").children[FEED_LENGTH]?.remove();
}
