// What lies on the roads at the time shown: the forecast, the blocked roads, the zones and the speeds.

import { ask, layer } from "./gateway.js";
import { obstacles } from "./terms.js";
import { $, amount, clock, duration } from "./text.js";

const BLOCKED_ROADS = 2500;
const MPS_PER_MPH = 0.44704;
const rectangle = ([west, south, east, north]) => ({ type: "Polygon", coordinates: [[[west, south], [east, south], [east, north], [west, north]]] });

function drawForecast(atlas, reply, rule) {
  const known = reply?.values?.filter((value) => value !== null) ?? [];
  if (!known.length) return atlas.showWeather(null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  // The presets are in mph.
  const limit = (rule?.above ?? rule?.below) * (!rule?.unit || rule.unit === reply.unit ? 1 : reply.unit === "m/s" ? MPS_PER_MPH : NaN);
  const room = Math.abs(limit) * 0.6 || 6;
  const [calm, wild] = Number.isNaN(limit) ? [low, high] : "above" in rule ? [limit - room, limit + room / 2] : [limit + room, limit - room / 2];
  atlas.showWeather(reply, (value) => (value - calm) / (wild - calm || 1));
  $("legend-low").textContent = amount(calm);
  $("legend-high").textContent = `${amount(wild)} ${reply.unit ?? ""}`;
}

// Returns the reply about the blocked roads, for its warnings.
export async function conditions(atlas, nowMs) {
  const [variable, bounds, ahead] = [$("shown-variable").value, atlas.view(), Number($("slider").value)];
  const time = nowMs / 1000 + ahead;
  const hazards = (terms) => ask({ id: "map", type: "hazards", geometry: rectangle(bounds), start: time, end: time, ...terms });
  const { vehicle_type, weather: own } = obstacles();
  // The type is asked only for its limits. The roads that it never fits would crowd out the storm.
  const presets = vehicle_type ? await hazards({ vehicle_type, weather: own, limit: 1 }) : {};
  const { weather = own, unknown } = presets.assumed ?? {};
  const [forecast, blocked, zones, speeds] = await Promise.all([
    variable ? layer("weather", { variable, bounds, time }) : null,
    presets.error ? presets : hazards({ weather, unknown, limit: BLOCKED_ROADS }),
    layer("zones", { bounds, time }),
    $("speeds").checked ? layer("speeds", { bounds, time }) : null,
  ]);
  const roads = blocked.hazards?.features ?? [];
  $("shown-time").textContent = ahead ? `${clock(1000 * time)}, in ${duration(ahead)}` : `${clock(1000 * time)}, now`;
  drawForecast(atlas, forecast, weather?.find((rule) => rule.variable === variable));
  atlas.showHazards(roads);
  atlas.showZones(zones.zones ?? []);
  atlas.showSpeeds(speeds?.counts && speeds);
  $("blocked-count").textContent = blocked.error ? "blocked roads not known" : `${blocked.truncated ? "over " : ""}${roads.length.toLocaleString()} blocked`;
  $("speed-key").hidden = !speeds;
  const sent = speeds?.sent?.filter(Boolean).length;
  if (speeds) $("speed-count").textContent = speeds.error ? "(not known)" : `(${sent.toLocaleString()} sent, in bold; ${(speeds.sent.length - sent).toLocaleString()} learned)`;
  return blocked;
}
