// Builds elements. Strings become text nodes, so nothing that a user sent is ever read as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, attributes, ...children) {
  const isSvg = ["svg", "path", "text", "line"].includes(tag);
  const made = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

// Replaces the children, and keeps the keyboard's place on the control with the same `data-key`.
export function fill(parent, ...children) {
  const key = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  const fresh = element("div", {}, ...children.filter(Boolean));
  if (fresh.innerHTML === parent.innerHTML) return;
  parent.replaceChildren(...fresh.childNodes);
  if (key) [...parent.querySelectorAll("[data-key]")].find((one) => one.dataset.key === key)?.focus({ preventScroll: true });
}

export function button(key, onClick, attributes, ...children) {
  const made = element("button", { type: "button", "data-key": key, ...attributes }, ...children);
  made.addEventListener("click", onClick);
  return made;
}

export const line = (swatch, label, value) => element("p", { class: "line" }, swatch && element("i", { class: swatch }), element("span", {}, label), element("span", {}, value));
export const warning = (text) => element("p", { class: "warning" }, text);
export const warnings = (reply) => (reply.warnings ?? []).map((text) => warning(`Note: ${text}.`));
export const words = (name) => name.replaceAll("_", " ");

const HALF_A_DAY_MS = 43200000;
let nowMs = 0;
export const setClock = (ms) => (nowMs = ms);

// With the day, where the hour alone could be taken for another.
export function clock(time) {
  const date = new Date(time);
  const day = Math.abs(date - nowMs) > HALF_A_DAY_MS ? `${date.toLocaleDateString([], { month: "short", day: "numeric" })}, ` : "";
  return day + date.toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit" });
}

// For a time to set off. It is never rounded: the road may be clear only from that moment, and only briefly.
export function exactClock(time) {
  const ms = new Date(time).getTime() % 60000;
  return clock(time) + (ms ? `:${ms < 10000 ? "0" : ""}${ms / 1000}` : "");
}
export const distance = (metres) => (metres < 1000 ? `${Math.round(metres)} m` : `${(metres / 1000).toFixed(1)} km`);
export const amount = (value) => String(Number(value.toPrecision(3)));

export function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 60) return `${Math.round(seconds)} s`;
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
