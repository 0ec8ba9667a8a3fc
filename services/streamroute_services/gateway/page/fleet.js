// The trips under way, the chosen vehicle, and the watches' events.

import { endOf, show } from "./answers.js";
import { ask, layer, listen, oneAtATime } from "./gateway.js";
import { obstacles } from "./terms.js";
import { $, button, clock, element, exactClock, fill, line, warning, warnings, words } from "./text.js";

const FEED_LENGTH = 50;
const EVENTS_KEPT = 1000;
const REFRESH_MS = 2000;
const STATES = {
  no_route: "no route",
  error: "cannot be checked",
  margin_lost: "margin not kept",
  forecast_gaps: "forecast has gaps",
  held_up: "held up",
  clear: "clear",
  unwatched: "not watched",
};
const isAtRisk = (trip) => trip.state !== "clear" && trip.state !== "unwatched";
const range = (trip) => trip.arrive_range?.map(clock).join(" to ") ?? "";

function inWords(event) {
  const route = event.routes?.[0];
  const next = route ? `${route.waits.length ? "must wait, " : ""}arrives ${clock(route.arrive)}` : "no route";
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

export function createFleet(atlas, onChoose) {
  const events = new Map();
  let [chosen, streams, refreshedAt, isFramed] = [null, new Map(), -Infinity, false];

  const drawFeed = oneAtATime(async () => {
    await new Promise(requestAnimationFrame);
    const shown = [...events.values()].filter((one) => !chosen || one.vehicle === chosen || streams.has(one.watch));
    shown.reverse().sort((a, b) => b.at - a.at);
    const row = (one) => element("li", { "data-event": one.event }, element("time", {}, clock(one.at)), element("b", {}, one.watch), ` ${one.text}`, ...warnings(one));
    $("feed-title").textContent = chosen ? `Events of ${chosen}` : "Watch events";
    fill($("feed"), ...shown.slice(0, FEED_LENGTH).map(row), !shown.length && element("li", { class: "empty" }, "None yet. A watch reports here when its answer changes."));
  });

  function note(event) {
    const { watch, sequence, at, vehicle } = event;
    events.set(`${watch} ${sequence} ${at}`, { watch, vehicle, at: Date.parse(at), event: event.event, text: inWords(event), warnings: event.warnings });
    if (events.size > EVENTS_KEPT) events.delete(events.keys().next().value);
    drawFeed();
  }

  // A watch's own stream begins with the events from before the page was opened.
  function follow(watch) {
    if (streams.has(watch)) return;
    streams.set(watch, new AbortController());
    // A browser has only six connections to share.
    if (streams.size === 1) listen(`events/${encodeURIComponent(watch)}`, note, streams.get(watch).signal);
    drawFeed();
  }

  const drawTrips = oneAtATime(async () => {
    refreshedAt = performance.now();
    const { trips = [], total, at_risk: atRisk, error } = await layer("trips");
    const row = (trip) => button(`${trip.vehicle} ${trip.watch}`, () => onChoose(trip.vehicle), { class: "item", "aria-current": trip.vehicle === chosen }, line(`risk ${trip.state}`, `${trip.vehicle}: ${STATES[trip.state]}`, range(trip)));
    const rest = error?.message ?? (!total ? "No vehicle has a watched route or a destination." : total > trips.length && `And ${(total - trips.length).toLocaleString()} more.`);
    fill($("trips"), ...trips.map((trip) => element("li", {}, row(trip))), rest && element("li", { class: "empty" }, rest));
    Object.assign($("risk-count"), { textContent: atRisk ?? "?", hidden: atRisk === 0 });
    atlas.vehicles.mark(chosen, new Set(trips.filter(isAtRisk).map((trip) => trip.vehicle)));
  });

  // Nothing checks a trip that is not watched, so it is planned here, on the terms of the form.
  async function plan({ vehicle, stops }) {
    const terms = obstacles();
    const reply = await ask({ id: "trip", type: "route", from: { vehicle }, via: stops.slice(0, -1), to: stops.at(-1), ...terms });
    const [route] = reply.routes ?? [];
    const waits_until = route?.waits.map(endOf);
    const said = `No watch checks this trip. This is the way that a ${terms.vehicle_type ?? "car"} should take now, which may not be the one that it drives.`;
    return { ...route, waits_until, state: route ? "unwatched" : reply.status, warnings: reply.warnings, said: reply.reason ?? reply.error?.message ?? said };
  }

  const describe = (trip) => [
    line(`risk ${trip.state}`, trip.watch ? `Watch ${trip.watch}` : "Its trip", STATES[trip.state]),
    trip.arrive && line(null, "Arrives", clock(trip.arrive)),
    trip.arrive && line(null, "Likely to arrive", range(trip)),
    ...(trip.waits_until ?? []).map((time) => line(null, "Must wait until", exactClock(time))),
    trip.error_code && warning(`The watch reports an error: ${words(trip.error_code)}.`),
    trip.said && warning(trip.said),
    ...warnings(trip),
  ];

  async function answer() {
    const vehicle = chosen;
    const [position, reply] = await Promise.all([ask({ id: "vehicle", type: "position", vehicle }), layer("trips", { vehicle })]);
    const trips = await Promise.all((reply.trips ?? []).map((trip) => (trip.watch ? trip : plan(trip))));
    return () => {
      const [best, ...others] = trips.filter((trip) => trip.geometry);
      for (const trip of trips) if (trip.watch) follow(trip.watch);
      atlas.showRoutes({ best, others });
      if (!isFramed) atlas.bringIntoView([...(best?.geometry.coordinates ?? []), atlas.vehicles.where(vehicle)].filter(Boolean));
      isFramed = true;
      show(
        position.error || trips.some((trip) => trip.state === "no_route") ? "error" : "ok",
        element("p", { class: "headline" }, vehicle),
        element("p", { class: "quiet" }, position.error?.message ?? `Seen at ${clock(position.last_fix)}${position.street ? ` on ${position.street}` : ""}.`),
        ...trips.flatMap(describe),
        !trips.length && !position.error && element("p", {}, reply.error?.message ?? "It has no destination and no watched route."),
        ...warnings(position),
      );
    };
  }

  $("find").addEventListener("submit", (event) => (event.preventDefault(), onChoose($("find").vehicle.value)));
  listen("events", (event) => {
    note(event);
    if (event.status || event.event === "ended") atlas.showWatched(event.watch, event.routes?.[0]);
  });

  return {
    answer,
    chosen: () => chosen,
    refresh: () => performance.now() - refreshedAt > REFRESH_MS && drawTrips(),
    choose(vehicle) {
      for (const stream of streams.values()) stream.abort();
      [chosen, streams, isFramed] = [vehicle, new Map(), false];
      drawFeed();
      drawTrips();
    },
  };
}
