// What the panel says about an answer.

import { $, amount, button, clock, distance, duration, element, exactClock, fill, line, warning, warnings, words } from "./text.js";

const FAR_M = 50;
const obstacle = (one) => words(one.variable ?? one.keyword ?? one.limit ?? one.cause);
const ruleInWords = (rule) => `${words(rule.variable)} ${"above" in rule ? "above" : "below"} ${rule.above ?? rule.below} ${rule.unit ?? ""}`.trim();
const leaving = (time) => time && element("p", { class: "headline", id: "leave" }, `Leave at ${exactClock(time)}`);
export const waitAtOrigin = (route) => route.waits.find((wait) => wait.start === route.depart);
export const endOf = (wait) => Date.parse(wait.start) + Math.round(1000 * wait.duration_s);

export function show(state, ...children) {
  $("answer").dataset.state = state;
  fill($("answer"), ...children);
}

export const showHint = (text) => show("empty", element("p", { class: "quiet" }, text));

// What every reply may have to say: far places, the limits that a type filled in, and warnings.
function notes(reply, snapped = reply.snapped ?? []) {
  const moved = snapped.filter((one) => one.moved_m > FAR_M);
  const rules = reply.assumed?.weather;
  return [
    ...moved.map((one) => element("p", { class: "quiet" }, `A pin is ${distance(one.moved_m)} from the nearest road, which was taken.`)),
    rules && element("p", { class: "quiet", id: "limits" }, rules.length ? `Keeps out of ${rules.map(ruleInWords).join(" and ")}.` : "No wind forecast is held, so no weather limit applies."),
    ...warnings(reply),
  ];
}

export function showFailure(reply, leave) {
  const [first] = reply.blocked_by ?? [];
  const until = first?.until && clock(Math.ceil(Date.parse(first.until) / 60000) * 60000);
  const why = first ? `Blocked by ${obstacle(first)}${first.street ? ` on ${first.street}` : ""}${until ? ` until ${until}` : ""}.` : (reply.reason ?? reply.error.message);
  const advice = leaving(leave) || (until && element("p", { class: "quiet" }, "Try leaving later, or allow waiting."));
  show(reply.status, element("p", { class: "headline" }, reply.status === "no_route" ? "No route" : "No answer"), element("p", {}, why), advice, ...notes(reply));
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

export function showRoute(reply, plain, rule, leave) {
  const [best, ...others] = reply.routes;
  const [worst] = best.worst;
  const avoided = [...new Set(best.detour?.avoided.map(obstacle))].join(", ");
  const first = waitAtOrigin(best);
  const hasWeather = rule && worst && worst.value !== null;
  show(
    "ok",
    element("p", { class: "headline" }, duration(best.duration_s), element("small", {}, `${distance(best.distance_m)} · arrives ${clock(best.arrive)}`)),
    leaving(leave),
    best.arrive_range && line(null, "Likely to arrive", best.arrive_range.map(clock).join(" to ")),
    best.margin_kept && line(null, "Margin for a faster or slower drive", "kept"),
    best.margin_kept === false && warning("Margin not kept: a faster or slower drive may meet a hazard."),
    best.detour && element("p", {}, `${duration(best.detour.time_lost_s)} longer, to keep ${!avoided && best.margin_kept ? "the margin" : `clear of ${avoided || "obstacles"}`}.`),
    ...best.waits.slice(first ? 1 : 0).map((wait) => element("p", {}, `Wait ${duration(wait.duration_s)} on the way, from ${clock(wait.start)} until ${exactClock(endOf(wait))}.`)),
    plain && line("plain", "Fastest, whatever the weather", duration(plain.duration_s)),
    ...others.map((other) => line("other", `Alternative, ${distance(other.distance_m)}`, duration(other.duration_s))),
    hasWeather && line(null, `Worst ${words(worst.variable)} on the way`, `${amount(worst.value)} ${worst.unit ?? ""}`),
    hasWeather && chart(best, plain, rule),
    best.streets.length && element("p", { class: "quiet", id: "streets" }, best.streets.slice(0, 4).join(" › ") + (best.streets.length > 4 ? " › …" : "")),
    !reply.optimal && warning("Not proved to be the fastest."),
    ...notes(reply, best.snapped),
  );
}

export function showLearned(learned) {
  $("learned").hidden = !learned;
  if (learned) $("learned").textContent = `Learning speeds from the fleet: ${learned.links.toLocaleString()} links driven.`;
}

export function showNearest(reply, onChoose) {
  const rows = reply.vehicles.map((one, i) => button(one.id, () => onChoose(one.id), { class: "item" }, line(null, `${i + 1}. ${one.id}`, duration(one.duration_s))));
  show("ok", element("h2", {}, rows.length ? "Soonest there, by road" : "No vehicle can get there"), ...rows, reply.optimal === false && warning("Not proved to be the soonest."), ...notes(reply));
}

export function showReach(reply, isOutward) {
  const rows = reply.isochrones.features.map(({ properties, geometry }, i) => line(`band band-${i}`, `Within ${duration(properties.max_duration_s)}`, geometry.coordinates.length ? "" : "nothing is in reach"));
  show("ok", element("h2", {}, isOutward ? "What can be reached from here" : "Who can reach this place"), ...rows, ...notes(reply));
}

export function showSteps(route, onChoose) {
  $("steps").hidden = !route?.steps;
  const row = (step, i) => {
    const wait = step.type === "wait" && route.waits.find((one) => one.start === step.time);
    const size = wait ? `until ${exactClock(endOf(wait))}` : step.distance_m ? distance(step.distance_m) : "";
    const go = (event) => onChoose(event.currentTarget.dataset.at.split(",").map(Number));
    return element("li", { "data-type": step.type }, button(`step ${i}`, go, { class: "item", "data-at": route.geometry.coordinates[step.geometry_range[0]] }, line(null, step.instruction, size)));
  };
  fill($("step-list"), ...(route?.steps ?? []).map(row));
}

// One bar for each departure, as high as its trip is long, waits included.
export function showDepartures(reply, onChoose) {
  const rows = reply.departures ?? [];
  const longest = Math.max(1, ...rows.map((row) => row.duration_s));
  const bar = (row) => {
    const kind = row.duration_s === null ? "none" : row.margin_kept === false || row.forecast_coverage < 1 ? "doubt" : row.depart === reply.best?.depart ? "best" : "";
    const doubt = row.margin_kept === false ? ", margin not kept" : row.forecast_coverage < 1 ? ", forecast has gaps" : "";
    const label = `${exactClock(row.depart)}: ${row.duration_s === null ? (row.optimal ? "no route" : "not known") : duration(row.duration_s)}${doubt}`;
    const height = row.duration_s === null ? 100 : Math.max(2, (100 * row.duration_s) / longest);
    const column = element("svg", { viewBox: "0 0 1 100", preserveAspectRatio: "none" }, element("path", { d: `M0,100v${-height}h1V100z` }));
    return button(row.depart, () => onChoose(row.depart), { class: kind, title: label, "aria-label": label }, row.duration_s === null ? (row.optimal ? "×" : "?") : Math.round(row.duration_s / 60), column);
  };
  const ticks = rows.filter((_, i) => i % 4 === 0).map((row) => element("span", {}, exactClock(row.depart)));
  fill(
    $("departure-chart"),
    rows.length && element("div", { class: "bars" }, ...rows.map(bar)),
    rows.length && element("p", { class: "ticks" }, ...ticks),
    reply.best && element("p", { class: "quiet" }, "Minutes. Amber lacks a margin or a forecast."),
    reply.error && warning(reply.error.message),
    ...(reply.warnings ?? []).map((text) => warning(`${reply.best ? `For ${exactClock(reply.best.depart)}` : "Note"}: ${text}.`)),
  );
}
