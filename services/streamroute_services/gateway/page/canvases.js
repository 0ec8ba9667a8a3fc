// The layers with too many parts for one element each: roads, vehicles and the forecast.

import { element } from "./text.js";

// A canvas that covers the view. `draw` gets the context and a function from (x, y) to pixels.
function viewCanvas(map, pane, draw) {
  const canvas = element("canvas", { class: `${pane} leaflet-layer leaflet-zoom-hide` });
  map.getPane(pane).append(canvas);
  const redraw = () => {
    const { x: width, y: height } = map.getSize();
    const corner = map.containerPointToLayerPoint([0, 0]);
    const origin = map.getPixelOrigin().add(corner);
    const context = canvas.getContext("2d");
    const [wide, high] = [width, height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== wide || canvas.height !== high) {
      Object.assign(canvas, { width: wide, height: high });
      Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    }
    L.DomUtil.setPosition(canvas, corner);
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, width, height);
    draw(context, (x, y) => map.project([y, x]).subtract(origin));
  };
  map.on("moveend resize", redraw);
  return redraw;
}

const ROAD_STYLES = [
  { fromKmh: 0, width: 0.7, colour: "#bfc8d2" },
  { fromKmh: 35, width: 1.2, colour: "#a6b1be" },
  { fromKmh: 62, width: 2, colour: "#8794a4" },
];

// `styleOf` gives a road's index in `styles`.
function lineLayer(map, pane, styles, styleOf) {
  let roads = null;
  const redraw = viewCanvas(map, pane, (context, toPixel) => {
    if (!roads) return;
    const { bounds, unit, points, counts } = roads;
    const paths = styles.map(() => new Path2D());
    let at = 0;
    counts.forEach((count, road) => {
      const path = paths[styleOf(roads, road)];
      for (let i = 0; i < count; i++, at += 2) {
        const { x, y } = toPixel(bounds[0] + unit * points[at], bounds[1] + unit * points[at + 1]);
        if (i) path.lineTo(x, y);
        else path.moveTo(x, y);
      }
    });
    styles.forEach(({ width, colour }, i) => {
      Object.assign(context, { lineWidth: width * (counts.length < 4000 ? 1.8 : 1), strokeStyle: colour, lineCap: "round" });
      context.stroke(paths[i]);
    });
  });
  return (reply) => {
    roads = reply;
    redraw();
  };
}

// Learned speeds, and then sent ones, which are drawn bolder.
const SPEED_STYLES = [1, 2.6].flatMap((width) => ["#5cb8a0", "#e0a81c", "#7a3b12"].map((colour) => ({ width, colour })));

export const roadLayer = (map) => lineLayer(map, "roads", ROAD_STYLES, (roads, i) => ROAD_STYLES.findLastIndex((style) => roads.speeds_kmh[i] >= style.fromKmh));
export const speedLayer = (map) => lineLayer(map, "speeds", SPEED_STYLES, ({ sent, percent }, i) => 3 * sent[i] + (percent[i] < 80) + (percent[i] < 50));

const GLIDE_MS = 1000;
const CROWD = 1500;

export function vehicleLayer(map) {
  let fleet = new Map();
  let marks = { atRisk: new Set() };
  let arrivedAt = 0;
  let isGliding = false;
  const share = () => Math.min(1, (performance.now() - arrivedAt) / GLIDE_MS);
  const along = ({ from, to }, done) => [to[0] + (1 - done) * (from[0] - to[0]), to[1] + (1 - done) * (from[1] - to[1])];

  const redraw = viewCanvas(map, "vehicles", (context, toPixel) => {
    const done = share();
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 1.2 });
    for (const [id, vehicle] of fleet) {
      const { x, y } = (vehicle.pixel = toPixel(...along(vehicle, done)));
      const radius = id === marks.chosen ? 9 : marks.atRisk.has(id) ? 6 : 4;
      context.fillStyle = marks.atRisk.has(id) ? "#d9590b" : "#0a8a6a";
      if (fleet.size > CROWD && radius === 4) {
        context.fillRect(x - 1.5, y - 1.5, 3, 3);
      } else {
        context.beginPath();
        context.arc(x, y, radius, 0, 2 * Math.PI);
        context.fill();
        context.stroke();
      }
    }
  });

  function glide() {
    redraw();
    // A fleet that stands needs no more frames.
    isGliding = share() < 1 && [...fleet.values()].some(({ from, to }) => from[0] !== to[0] || from[1] !== to[1]);
    if (isGliding) requestAnimationFrame(glide);
  }

  function near(point, reach) {
    let found;
    for (const [id, { pixel }] of fleet) {
      const distance = pixel?.distanceTo(point);
      if (distance < reach) [found, reach] = [id, distance];
    }
    return found;
  }

  const tooltip = L.tooltip({ direction: "top", offset: [0, -4] });
  map.on("mousemove", ({ containerPoint, latlng }) => {
    const id = near(containerPoint, 6);
    if (id) map.openTooltip(tooltip.setLatLng(latlng).setContent(element("span", {}, id)));
    else tooltip.remove();
  });

  return {
    near,
    isCrowd: () => fleet.size > CROWD,
    where: (id) => fleet.get(id)?.to,
    mark(chosen, atRisk) {
      marks = { chosen, atRisk };
      redraw();
    },
    show({ ids, points }) {
      const [before, done] = [fleet, share()];
      fleet = new Map(
        ids.map((id, i) => {
          const to = [points[2 * i], points[2 * i + 1]];
          return [id, { to, from: before.has(id) ? along(before.get(id), done) : to }];
        }),
      );
      arrivedAt = performance.now();
      if (!isGliding) glide();
    },
  };
}

const RAMP = [[248, 220, 140, 0], [248, 220, 140, 110], [240, 149, 79, 140], [184, 54, 122, 160]];

export function weatherLayer(map) {
  let overlay = null;
  // `severity` turns a value into 0 (harmless) to 1.
  return (reply, severity) => {
    const older = overlay;
    overlay = null;
    if (!reply) return older?.remove();
    const { side, values, bounds } = reply;
    const image = new ImageData(side, side);
    values.forEach((value, cell) => {
      if (value === null) return;
      const step = Math.max(0, Math.min(0.999, severity(value))) * (RAMP.length - 1);
      const [low, high] = RAMP.slice(Math.floor(step));
      const pixel = (side - 1 - Math.floor(cell / side)) * side + (cell % side);
      image.data.set(low.map((channel, i) => channel + (step % 1) * (high[i] - channel)), 4 * pixel);
    });
    const canvas = element("canvas", { width: side, height: side });
    canvas.getContext("2d").putImageData(image, 0, 0);
    const corners = [[bounds[1], bounds[0]], [bounds[3], bounds[2]]];
    overlay = L.imageOverlay(canvas.toDataURL(), corners, { pane: "weather" }).once("load", () => older?.remove()).addTo(map);
  };
}
