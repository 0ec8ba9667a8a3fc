// Each function asks the service, and returns the function that shows the answer if it is still wanted.

import { endOf, showDepartures, showFailure, showNearest, showReach, showRoute, showSteps, waitAtOrigin } from "./answers.js";
import { ask } from "./gateway.js";
import { isoTime, leaveAt } from "./terms.js";
import { $, fill } from "./text.js";

const STEP_MS = 900000;
const DEPARTURES = 13;

// A whole minute or second, if the service finds that the same plan holds then. Otherwise the very moment.
async function timeToLeave(query, exactMs, planned) {
  const plan = (route, skipped) => JSON.stringify([route.geometry, route.margin_kept, route.waits.slice(skipped).map(endOf)]);
  for (const unit of [60000, 1000]) {
    const rounded = Math.ceil(exactMs / unit) * unit;
    if (rounded === exactMs) break;
    const [route] = (await ask({ ...query, depart: isoTime(rounded) })).routes ?? [];
    if (route && (planned ? plan(route, 0) === plan(planned, 1) : !route.waits.length && route.margin_kept !== false)) return rounded;
  }
  return exactMs;
}

// The same rules with limits that nothing breaks, so that the reply still has the weather on the way.
async function fastestRoute({ from, to, depart, vehicle_type, max_snap_m }, rules) {
  const weather = rules.map(({ variable, unit, above }) => ({ variable, unit, ...(above === undefined ? { below: -1e29 } : { above: 1e29 }) }));
  return (await ask({ id: "fastest", type: "route", from, to, depart, vehicle_type, max_snap_m, profile: true, weather })).routes?.[0];
}

export async function answerRoute(query, atlas, { hasSteps }) {
  const reply = await ask({ ...query, type: "alternatives", profile: true, steps: hasSteps });
  const [best, ...others] = reply.routes ?? [];
  const rules = query.weather ?? reply.assumed?.weather ?? [];
  const wait = best && waitAtOrigin(best);
  const leaveMs = wait ? endOf(wait) : !best && reply.leave_at && Date.parse(reply.leave_at);
  const [fastest, leave] = await Promise.all([
    reply.status === "no_route" || best?.detour ? fastestRoute(query, rules) : undefined,
    leaveMs ? timeToLeave(query, leaveMs, best) : undefined,
  ]);
  const plain = !best || fastest?.duration_s < best.duration_s - 1 ? fastest : undefined;
  return () => {
    atlas.showRoutes({ best, others, plain });
    showSteps(best, ([x, y]) => atlas.map.panTo([y, x]));
    if (best) showRoute(reply, plain, rules[0], leave);
    else showFailure(reply, leave);
  };
}

export function forgetRoute(atlas) {
  atlas.showRoutes();
  showSteps();
  if (!$("departure-chart").contains(document.activeElement)) fill($("departure-chart"));
}

export async function departuresOf({ depart, ...query }, nowMs) {
  const first = Math.ceil(nowMs / STEP_MS) * STEP_MS;
  const half = (STEP_MS * (DEPARTURES - 1)) / 2;
  const wanted = depart ? Math.ceil(Date.parse(depart) / STEP_MS) * STEP_MS : first;
  const start = wanted > first + 2 * half ? wanted - half : first;
  const reply = await ask({ ...query, type: "departures", start: isoTime(start), end: isoTime(start + 2 * half), step_s: STEP_MS / 1000, timeout_s: 2 });
  return () => showDepartures(reply, leaveAt);
}

export async function answerNearest(query, atlas, { drawPins, chooseVehicle }) {
  const reply = await ask(query);
  return () => {
    if (reply.status !== "ok") return showFailure(reply);
    showNearest(reply, chooseVehicle);
    const places = reply.vehicles.map((one) => atlas.vehicles.where(one.id));
    drawPins(places.flatMap((xy, i) => (xy ? [[String(i + 1), atlas.place({ lng: xy[0], lat: xy[1] })]] : [])));
  };
}

export async function answerReach(query, atlas) {
  const reply = await ask(query);
  return () => {
    atlas.showReach(reply.isochrones);
    if (reply.status === "ok") showReach(reply, "from" in query);
    else showFailure(reply);
  };
}
