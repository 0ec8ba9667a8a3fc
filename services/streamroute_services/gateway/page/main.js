// Joins the map, the form and the gateway.

import { showEvent, showFailure, showHint, showLearned, showNearest, showRoute } from "./answers.js";
import { createAtlas } from "./atlas.js";
import { Unauthorized, ask, get, listen, oneAtATime, pause } from "./gateway.js";
import { forecastsOf, obstacles, offerTerms, onTermsChanged, timing, vehicle } from "./terms.js";
import { $, amount, clock, duration } from "./text.js";

const POLL_MS = 1000;
const STALE_MS = 15000; // the answer for "now" ages even when nothing is published
const BLOCKED_ROADS = 2500;
const state = { mode: "route", stops: [], target: null, nowMs: 0, revision: null, drawnAt: 0, question: 0 };
let atlas;

function setLink(name, label, curtain) {
  $("link").dataset.state = name;
  $("link").textContent = label;
  $("curtain").hidden = !curtain;
  $("curtain-text").textContent = curtain ?? "";
}

const drawRoads = oneAtATime(async () => {
  const reply = await ask({ id: "map", type: "map", layer: "roads", bounds: atlas.view() });
  if (reply.status === "ok") atlas.showRoads(reply);
});

function drawForecast(reply, rule) {
  const known = reply?.values?.filter((value) => value !== null) ?? [];
  if (!known.length) return atlas.showWeather(null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const limit = rule?.above ?? rule?.below;
  const room = Math.abs(limit) * 0.6 || 6;
  const [calm, wild] = !rule ? [low, high] : "above" in rule ? [limit - room, limit + room / 2] : [limit + room, limit - room / 2];
  atlas.showWeather(reply, (value) => (value - calm) / (wild - calm || 1));
  $("legend-low").textContent = amount(calm);
  $("legend-high").textContent = `${amount(wild)} ${reply.unit ?? ""}`;
}

const drawConditions = oneAtATime(async () => {
  const [variable, bounds, ahead] = [$("shown-variable").value, atlas.view(), Number($("slider").value)];
  const time = state.nowMs / 1000 + ahead;
  const [west, south, east, north] = bounds;
  const geometry = { type: "Polygon", coordinates: [[[west, south], [east, south], [east, north], [west, north]]] };
  const { weather } = obstacles();
  $("shown-time").textContent = ahead ? `${clock(1000 * time)}, in ${duration(ahead)}` : `${clock(1000 * time)}, now`;
  const [forecast, blocked, zones] = await Promise.all([
    variable ? ask({ id: "map", type: "map", layer: "weather", variable, bounds, time }) : null,
    ask({ id: "map", type: "hazards", weather, geometry, start: time, end: time, limit: BLOCKED_ROADS }),
    ask({ id: "map", type: "map", layer: "zones", bounds, time }),
  ]);
  const roads = blocked.hazards?.features ?? [];
  drawForecast(forecast, weather?.find((rule) => rule.variable === variable));
  atlas.showHazards(roads);
  atlas.showZones(zones.zones ?? []);
  $("blocked-count").textContent = `${blocked.truncated ? "over " : ""}${roads.length.toLocaleString()} blocked`;
});

function drawPins(ranked = []) {
  const pin = (label, place, move) => [label, place, (dropped) => (move(dropped), askAnew())];
  const own =
    state.mode === "route"
      ? state.stops.map((place, i) => pin("AB"[i], place, (dropped) => (state.stops[i] = dropped)))
      : [state.target].filter(Boolean).map((place) => pin("★", place, (dropped) => (state.target = dropped)));
  atlas.showPins([...ranked, ...own]);
}

async function answerRoute(query) {
  const { from, to, depart, vehicle_type } = query;
  const [reply, fastest] = await Promise.all([
    ask({ ...query, type: "alternatives", profile: true }),
    ask({ id: "fastest", type: "route", from, to, depart, vehicle_type, profile: true, weather: query.weather?.map((rule) => ({ variable: rule.variable, ...("above" in rule ? { above: 1e30 } : { below: -1e30 }) })) }),
  ]);
  return () => {
    const [best, ...others] = reply.routes ?? [];
    const plain = !best || best.detour ? fastest.routes?.[0] : undefined;
    atlas.showRoutes({ best, others, plain });
    if (best) showRoute(reply, plain, others, query.weather?.[0]);
    else showFailure(reply);
  };
}

async function answerNearest(query) {
  const reply = await ask(query);
  return () => {
    if (reply.status !== "ok") return showFailure(reply);
    showNearest(reply);
    const places = reply.vehicles.map((one) => atlas.vehicles.where(one.id));
    drawPins(places.flatMap((xy, i) => (xy ? [[String(i + 1), atlas.place({ lng: xy[0], lat: xy[1] })]] : [])));
  };
}

function presentQuery() {
  const terms = { ...vehicle(), ...obstacles(), ...timing(state.nowMs) };
  if (state.mode === "nearest") return state.target && { id: "q1", type: "nearest", to: state.target, k: 5, ...terms };
  return state.stops.length === 2 && { id: "q1", type: "route", from: state.stops[0], to: state.stops[1], ...terms };
}

const answer = oneAtATime(async () => {
  const [query, question] = [presentQuery(), state.question];
  $("json").hidden = !query;
  if (query) {
    $("query").textContent = `{\n${Object.entries(query).map(([name, value]) => `  "${name}": ${JSON.stringify(value)}`).join(",\n")}\n}`;
    const show = await (query.type === "route" ? answerRoute : answerNearest)(query);
    if (question !== state.question) return;
    show();
  } else {
    showHint(state.mode === "nearest" ? "Click the map to see who can get there soonest." : state.stops.length ? "Now click the destination." : "Click the map to set a start.");
  }
  $("answer").setAttribute("aria-busy", false);
});

function askAnew() {
  state.question++;
  $("answer").setAttribute("aria-busy", true);
  atlas.showRoutes();
  if (presentQuery()) showHint("Searching…");
  drawPins();
  answer();
}

function begin(status, settings) {
  atlas = createAtlas(status.network, settings);
  atlas.map.on("moveend", () => (drawRoads(), drawConditions()));
  atlas.map.on("click", ({ latlng }) => {
    if (state.mode === "nearest") state.target = atlas.place(latlng);
    else state.stops = [...(state.stops.length === 1 ? state.stops : []), atlas.place(latlng)];
    askAnew();
  });
  for (const input of document.getElementsByName("mode")) input.addEventListener("change", () => ((state.mode = input.value), askAnew()));
  onTermsChanged(() => (askAnew(), drawConditions()));
  for (const id of ["slider", "shown-variable"]) $(id).addEventListener("input", drawConditions);
  $("copy").addEventListener("click", () => (getSelection().selectAllChildren($("query")), navigator.clipboard?.writeText($("query").textContent)));
  $("topic").textContent = `${settings.prefix}/queries`;
  if (settings.start) state.stops = [settings.start.from, settings.start.to];
  listen((event) => {
    showEvent(event);
    if (event.status || event.event === "ended") atlas.showWatched(event.watch, event.routes?.[0]);
  });
  drawRoads();
  drawPins();
}

async function poll(settings) {
  const fleet = await get("vehicles");
  state.nowMs = Date.parse(fleet.now);
  if (fleet.revision !== state.revision || performance.now() - state.drawnAt > STALE_MS) {
    // Asked directly, since the shared status may be older than this revision.
    const status = await ask({ id: "status", type: "status" });
    if (status.status !== "ok") throw new Error(status.error.message);
    Object.assign(state, { revision: fleet.revision, drawnAt: performance.now() });
    offerTerms(status);
    showLearned(status.learned_speeds);
    if (!atlas) begin(status, settings);
    const ends = forecastsOf($("shown-variable").value).map((one) => Date.parse(one.end));
    $("slider").max = Math.max(0, (Math.max(...ends) - state.nowMs) / 1000 - 1);
    $("forecast").hidden = !($("no-forecast").hidden = ends.length > 0);
    drawConditions();
    answer();
  } else if (state.mode === "nearest") {
    answer();
  }
  atlas.vehicles.show(fleet);
  if (settings.notice) Object.assign($("notice"), { textContent: (await get("settings.json")).notice, hidden: false });
  setLink("live", `Live · ${fleet.total.toLocaleString()} vehicle${fleet.total === 1 ? "" : "s"}`);
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.token = $("token").value;
});

for (let settings; ; await pause(POLL_MS)) {
  try {
    settings ??= await get("settings.json");
    await poll(settings);
  } catch (error) {
    const needsToken = error instanceof Unauthorized;
    $("login").hidden = !needsToken;
    state.revision = null;
    if (needsToken) setLink("lost", "Locked", sessionStorage.token ? "That token was refused." : "This gateway needs its token.");
    else setLink("lost", "Disconnected", "The service cannot be reached, so what is shown may be out of date. Trying again…");
  }
}
