// Joins the map, the form and the gateway.

import { showHint, showLearned } from "./answers.js";
import { createAtlas } from "./atlas.js";
import { conditions } from "./conditions.js";
import { createDrawing } from "./drawing.js";
import { createFleet } from "./fleet.js";
import { Unauthorized, ask, get, layer, oneAtATime, pause } from "./gateway.js";
import { answerNearest, answerReach, answerRoute, departuresOf, forgetRoute } from "./questions.js";
import { forecastsOf, obstacles, offerTerms, onTermsChanged, timing } from "./terms.js";
import { $, fill, setClock, warnings } from "./text.js";

const POLL_MS = 1000;
const STALE_MS = 15000; // the answer for "now" ages even when nothing is published
const ANY_DISTANCE_M = 2000000;
const PICK_PIXELS = matchMedia("(pointer: coarse)").matches ? 16 : 8;
const HINTS = {
  nearest: "Click the map to see who can get there soonest.",
  reach: "Click the map to see what lies within reach.",
  fleet: "Click a vehicle, or choose a trip.",
  draw: "Set a route first, to see it change.",
};
const state = { mode: "route", stops: [], target: null, nowMs: 0, revision: null, drawnAt: 0, question: 0, warnings: {} };
let atlas, fleet, drawing, drawConditions;

// For the replies that the user did not ask for.
function noteWarnings(source, reply) {
  state.warnings[source] = reply.warnings ?? [];
  fill($("warnings"), ...warnings({ warnings: [...new Set(Object.values(state.warnings).flat())] }));
}

function setLink(name, label, curtain) {
  $("link").dataset.state = name;
  $("link").textContent = label;
  $("curtain").hidden = !curtain;
  $("curtain-text").textContent = curtain ?? "";
}

const drawRoads = oneAtATime(async () => {
  const reply = await layer("roads", { bounds: atlas.view() });
  if (reply.status === "ok") atlas.showRoads(reply);
});

const showsRoute = () => state.mode === "route" || state.mode === "draw";

function drawPins(ranked = []) {
  const pin = (label, place, move) => [label, place, (dropped) => (move(dropped), askAnew())];
  const own = showsRoute()
    ? state.stops.map((place, i) => pin("AB"[i], place, (dropped) => (state.stops[i] = dropped)))
    : [state.mode !== "fleet" && state.target].filter(Boolean).map((place) => pin("★", place, (dropped) => (state.target = dropped)));
  atlas.showPins([...ranked, ...own]);
}

function presentQuery() {
  const { mode, stops, target } = state;
  const { wait, ...terms } = { ...obstacles(), ...timing(state.nowMs), max_snap_m: ANY_DISTANCE_M };
  if (showsRoute()) return stops.length === 2 && { id: "q1", type: "route", from: stops[0], to: stops[1], ...terms, wait };
  if (mode === "nearest") return target && { id: "q1", type: "nearest", to: target, k: 5, ...terms, wait };
  const { end, minutes } = $("reach");
  return mode === "reach" && target && { id: "q1", type: "isochrone", [end.value]: target, max_duration_s: [20, 40, 60].map((seconds) => seconds * minutes.value), ...terms, wait };
}

const drawDepartures = oneAtATime(async () => {
  const [query, question] = [presentQuery(), state.question];
  if (query?.type !== "route" || !$("departures").open) return;
  const show = await departuresOf(query, state.nowMs);
  if (question === state.question) show();
});

const answer = oneAtATime(async () => {
  const [query, question] = [presentQuery(), state.question];
  $("json").hidden = !query;
  $("departures").hidden = query?.type !== "route";
  if (query || (state.mode === "fleet" && fleet.chosen())) {
    if (query) $("query").textContent = `{\n${Object.entries(query).map(([name, value]) => `  "${name}": ${JSON.stringify(value)}`).join(",\n")}\n}`;
    const answerer = query ? { route: answerRoute, nearest: answerNearest, isochrone: answerReach }[query.type] : fleet.answer;
    const show = await answerer(query, atlas, { drawPins, chooseVehicle, hasSteps: state.hasSteps });
    if (question !== state.question) return;
    show();
    drawDepartures();
  } else {
    showHint(HINTS[state.mode] ?? (state.stops.length ? "Now click the destination." : "Click the map to set a start."));
  }
  $("answer").setAttribute("aria-busy", false);
});

function askAnew() {
  state.question++;
  $("answer").setAttribute("aria-busy", true);
  forgetRoute(atlas);
  atlas.showReach();
  showHint("Searching…");
  drawPins();
  answer();
}

function setMode(mode, vehicle = null) {
  state.mode = mode;
  document.querySelector(`[name=mode][value=${mode}]`).checked = true;
  for (const part of document.querySelectorAll("[data-modes]")) part.hidden = !part.dataset.modes.split(" ").includes(mode);
  drawing.clear();
  fleet.choose(vehicle);
  askAnew();
}

const chooseVehicle = (id) => setMode("fleet", id);

function pick(place, pixel) {
  if (state.mode === "draw") return drawing.add(place);
  // In a crowd, or for a route's destination, a click on a vehicle means the place.
  const mayChoose = state.mode === "fleet" || (state.mode === "route" && state.stops.length !== 1 && !atlas.vehicles.isCrowd());
  const vehicle = mayChoose && atlas.vehicles.near(pixel, (state.mode === "fleet" ? 3 : 1) * PICK_PIXELS);
  if (vehicle || state.mode === "fleet") return chooseVehicle(vehicle);
  if (state.mode === "route") state.stops = [...(state.stops.length === 1 ? state.stops : []), place];
  else state.target = place;
  askAnew();
}

function begin(status, settings) {
  atlas = createAtlas(status.network, settings);
  state.hasSteps = status.network.format !== 1;
  drawConditions = oneAtATime(async () => noteWarnings("conditions", await conditions(atlas, state.nowMs)));
  fleet = createFleet(atlas, chooseVehicle);
  drawing = createDrawing(atlas, () => state.nowMs);
  atlas.map.on("moveend", () => (drawRoads(), drawConditions()));
  atlas.onPick(pick);
  for (const input of document.getElementsByName("mode")) input.addEventListener("change", () => setMode(input.value));
  onTermsChanged(() => (askAnew(), drawConditions()));
  $("reach").addEventListener("change", askAnew);
  $("departures").addEventListener("toggle", drawDepartures);
  for (const id of ["slider", "shown-variable", "speeds"]) $(id).addEventListener("input", drawConditions);
  $("copy").addEventListener("click", () => (getSelection().selectAllChildren($("query")), navigator.clipboard?.writeText($("query").textContent)));
  $("topic").textContent = `${settings.prefix}/queries`;
  if (settings.start) state.stops = [settings.start.from, settings.start.to];
  drawRoads();
  setMode(document.querySelector("[name=mode]:checked").value);
}

async function poll(settings) {
  const vehicles = await get("vehicles");
  if (vehicles.error) throw new Error(vehicles.error.message);
  state.nowMs = setClock(Date.parse(vehicles.now));
  noteWarnings("vehicles", vehicles);
  if (vehicles.revision !== state.revision || performance.now() - state.drawnAt > STALE_MS) {
    // Asked directly, since the shared status may be older than this revision.
    const status = await ask({ id: "status", type: "status" });
    if (status.status !== "ok") throw new Error(status.error.message);
    Object.assign(state, { revision: vehicles.revision, drawnAt: performance.now() });
    offerTerms(status);
    showLearned(status.learned_speeds);
    if (!atlas) begin(status, settings);
    const ends = forecastsOf($("shown-variable").value).map((one) => Date.parse(one.end));
    $("slider").max = Math.max(0, (Math.max(...ends) - state.nowMs) / 1000 - 1);
    $("forecast").hidden = !($("no-forecast").hidden = ends.length > 0);
    drawConditions();
    drawing.refresh();
    answer();
  } else if (state.mode === "nearest" || state.mode === "fleet") {
    answer();
  }
  atlas.vehicles.show(vehicles);
  fleet.refresh();
  if (settings.notice) Object.assign($("notice"), { textContent: (await get("settings.json")).notice, hidden: false });
  setLink("live", `Live · ${vehicles.total.toLocaleString()} vehicle${vehicles.total === 1 ? "" : "s"}`);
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
