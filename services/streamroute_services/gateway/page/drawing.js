// Closures and zones that the user draws. They are published, so they hold for every client.

import { layer, oneAtATime, pause, post } from "./gateway.js";
import { DRAWN, isoTime } from "./terms.js";
import { $, button, clock, element, fill, line } from "./text.js";

const HINTS = {
  road: "Click two or more points along a road, or just across it. What closes turns red, and holds for everyone.",
  area: "Click three or more corners. Every road inside closes, for everyone.",
  zone: `Click three or more corners. Queries that avoid the set “${DRAWN}” keep out, as this page's do.`,
};
const prefix = `${DRAWN} `;
const CONFIRM_MS = 400;
const CONFIRMATIONS = 10;

export function createDrawing(atlas, nowMs) {
  const form = $("draw");
  let places = [];
  const isZone = () => form.shape.value === "zone";
  const isArea = () => form.shape.value !== "road";
  const say = (text) => ($("draw-hint").textContent = text);

  function sketch(next) {
    places = next;
    atlas.showSketch(places, isArea());
    form.send.disabled = places.length < (isArea() ? 3 : 2);
    form.undo.disabled = !places.length;
    say(HINTS[form.shape.value]);
  }

  async function inForce() {
    const [closures, zones] = await Promise.all([layer("closures", { prefix }), layer("zones", { prefix, bounds: atlas.everywhere })]);
    return [
      ...(closures.ids ?? []).map((id) => ["roads", { id }]),
      ...(zones.zones ?? []).filter((zone) => zone.set === DRAWN).map(({ id, set }) => ["zones", { id, set }]),
    ];
  }

  async function withdraw(topic, key) {
    const reply = await post(topic, { ...key, delete: true });
    say(reply.error ? `Not removed: ${reply.error.message}` : "Removed.");
    form.shape.focus();
  }

  const refresh = oneAtATime(async () => {
    if (form.hidden) return;
    const row = ([topic, key]) => button(key.id, () => withdraw(topic, key), { class: "item" }, line(null, `${topic === "zones" ? "Zone" : "Closure"} ${key.id}`, "Remove"));
    fill($("drawn"), ...(await inForce()).map((one) => element("li", {}, row(one))));
  });

  // The gateway checks only an update's form, so the service is asked whether it took it.
  async function publish() {
    const points = places.map((place) => ("lat" in place ? [place.lon, place.lat] : [place.x, place.y]));
    const id = `${prefix}${clock(nowMs())} ${Math.random().toString(36).slice(2, 7)}`;
    const geometry = isArea() ? { type: "Polygon", coordinates: [[...points, points[0]]] } : { type: "LineString", coordinates: points };
    const end = form.lasts.value ? isoTime(nowMs() + 1000 * form.lasts.value) : undefined;
    form.shape.focus();
    form.send.disabled = true;
    const reply = await post(isZone() ? "zones" : "roads", { id, end, geometry, ...(isZone() ? { set: DRAWN } : { closed: true }) });
    for (let tries = 0; !reply.error && tries < CONFIRMATIONS; tries++, await pause(CONFIRM_MS)) {
      if ((await inForce()).some(([, key]) => key.id === id)) return (sketch([]), say("Published, and in force."), refresh());
    }
    sketch(places);
    say(reply.error ? `Not published: ${reply.error.message}` : `Sent, but it is not in force yet.${isZone() ? "" : " Does it touch a road?"}`);
  }

  form.addEventListener("submit", (event) => (event.preventDefault(), publish()));
  form.shape.addEventListener("change", () => sketch(places));
  form.undo.addEventListener("click", () => sketch(places.slice(0, -1)));
  return { refresh, add: (place) => sketch([...places, place]), clear: () => (sketch([]), refresh()) };
}
