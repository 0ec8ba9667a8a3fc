// The map, and everything drawn on it.

import { roadLayer, speedLayer, vehicleLayer, weatherLayer } from "./canvases.js";
import { element } from "./text.js";

const LINES = {
  watched: { color: "#0a8a6a", weight: 1.6, opacity: 0.55 },
  other: { color: "#7fa9e6", weight: 4 },
  plain: { color: "#3b4652", weight: 3, dashArray: "1 7" },
  casing: { color: "#fff", weight: 9 },
  best: { color: "#1263d6", weight: 5, className: "best" },
};
const WATCHED_ROUTES = 30;

export function createAtlas(network, settings) {
  const { geographic, bounds: [west, south, east, north] } = network;
  const map = L.map("map", { zoomSnap: 0.25, zoomControl: false, doubleClickZoom: false, ...(geographic ? {} : { crs: L.CRS.Simple, minZoom: -20, maxZoom: 6 }) });
  ["weather", "roads", "speeds", "areas", "hazards", "lines", "vehicles"].forEach((name, i) => {
    Object.assign(map.createPane(name).style, { zIndex: 300 + 10 * i, pointerEvents: "none" });
  });
  L.control.zoom({ position: "topright" }).addTo(map);
  map.attributionControl.setPrefix("Leaflet");
  if (settings.credit) map.attributionControl.addAttribution(element("span", {}, settings.credit).innerHTML);
  if (settings.tiles && geographic) L.tileLayer(settings.tiles, { maxZoom: 19 }).addTo(map);
  if (geographic) map.setMaxZoom(19);

  const [hazards, zones, routes, pins, reach, sketch] = [0, 1, 2, 3, 4, 5].map(() => L.layerGroup().addTo(map));
  const hazardRenderer = L.canvas({ pane: "hazards" });
  const watched = new Map();
  const toLatLng = (place) => (geographic ? [place.lat, place.lon] : [place.y, place.x]);
  const { from, to } = settings.start ?? {};
  if (from) map.fitBounds(L.latLngBounds([from, to].map(toLatLng)).pad(0.15));
  else map.fitBounds([[south, west], [north, east]], { padding: [16, 16] });
  const flipped = (line) => line.map(([x, y]) => [y, x]);
  const line = (route, style) => L.polyline(flipped(route.geometry.coordinates), { pane: "lines", interactive: false, ...LINES[style] });
  const zoneStyle = { color: "#6b46c1", weight: 1.5, fillOpacity: 0.1 };

  return {
    map,
    everywhere: geographic ? [-180, -90, 180, 90] : [-1e9, -1e9, 1e9, 1e9],
    showRoads: roadLayer(map),
    showSpeeds: speedLayer(map),
    showWeather: weatherLayer(map),
    vehicles: vehicleLayer(map),

    place: ({ lat, lng }) => (geographic ? { lat: +lat.toFixed(6), lon: +L.Util.wrapNum(lng, [-180, 180], true).toFixed(6) } : { x: +lng.toFixed(1), y: +lat.toFixed(1) }),

    // A click, or Enter for the cross in the middle.
    onPick(callback) {
      map.on("click", ({ latlng, containerPoint }) => callback(this.place(latlng), containerPoint));
      map.getContainer().addEventListener("keydown", (event) => {
        if (event.key === "Enter" && event.target === event.currentTarget) callback(this.place(map.getCenter()), map.getSize().divideBy(2));
      });
    },

    bringIntoView(points) {
      const box = points.length && L.latLngBounds(flipped(points));
      if (box && !map.getBounds().contains(box)) map.fitBounds(box, { padding: [40, 40], maxZoom: map.getZoom() });
    },

    showReach(collection) {
      reach.clearLayers();
      if (collection) reach.addLayer(L.geoJSON(collection, { pane: "areas", interactive: false, className: "reach", color: "#1263d6", weight: 1, fillOpacity: 0.14 }));
    },

    showSketch(places, isArea) {
      const style = { color: isArea ? "#6b46c1" : "#cf2e3c", weight: 3, interactive: false };
      sketch.clearLayers().addLayer((isArea ? L.polygon : L.polyline)(places.map(toLatLng), { ...style, dashArray: "6 6" }));
      for (const place of places) sketch.addLayer(L.circleMarker(toLatLng(place), { ...style, radius: 3 }));
    },

    view() {
      const box = map.getBounds().pad(0.1);
      const clip = (value, most) => (geographic ? Math.max(-most, Math.min(most, value)) : value);
      return [clip(box.getWest(), 180), clip(box.getSouth(), 90), clip(box.getEast(), 180), clip(box.getNorth(), 90)];
    },

    showHazards(features) {
      const lines = features.map((feature) => flipped(feature.geometry.coordinates));
      hazards.clearLayers().addLayer(L.polyline(lines, { renderer: hazardRenderer, color: "#cf2e3c", weight: lines.length < 100 ? 4 : 1.4, interactive: false }));
    },

    showZones(list) {
      zones.clearLayers();
      for (const { set, id, circle, geometry } of list) {
        const shape = circle ? L.circle(toLatLng(circle.center), { radius: circle.radius_m, ...zoneStyle }) : L.geoJSON(geometry, zoneStyle);
        zones.addLayer(shape.bindTooltip(element("span", {}, `${set}: ${id}`), { sticky: true }));
      }
    },

    showRoutes({ best, plain, others = [] } = {}) {
      routes.clearLayers();
      for (const other of others) routes.addLayer(line(other, "other"));
      if (plain) routes.addLayer(line(plain, "plain"));
      if (best) routes.addLayer(line(best, "casing")).addLayer(line(best, "best"));
    },

    showWatched(id, route) {
      watched.get(id)?.remove();
      watched.delete(id);
      if (route) watched.set(id, line(route, "watched").addTo(map).bringToBack());
      if (watched.size > WATCHED_ROUTES) this.showWatched(watched.keys().next().value, null);
    },

    // Each pin is [label, place, what to do when it is dragged].
    showPins(list) {
      pins.clearLayers();
      for (const [label, place, onDrag] of list) {
        const icon = L.divIcon({ html: element("span", {}, label), className: onDrag ? "pin" : "pin rank", iconSize: [24, 24] });
        const marker = L.marker(toLatLng(place), { icon, draggable: Boolean(onDrag), keyboard: false }).addTo(pins);
        marker.on("dragend", () => onDrag(this.place(marker.getLatLng())));
      }
    },
  };
}
