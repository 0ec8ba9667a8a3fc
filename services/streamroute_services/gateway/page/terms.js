// The form: what it offers comes from the service's status, and what it holds goes into queries.

import { $, element, exactClock, words } from "./text.js";

const form = $("terms");
const WORTH_AVOIDING = ["motorway", "trunk", "toll", "ferry", "tunnel", "bridge", "unpaved", "ford", "mountain_pass"];
// Where a limit of one's own starts from.
const USUAL_LIMITS = { wind_speed: ["above", 17.8], wind_gust: ["above", 26.8], temperature: ["below", 0], precipitation: ["above", 10], snowfall: ["above", 5], visibility: ["below", 200] };
const [PRESETS, OWN] = ["presets", "own:"];
export const DRAWN = "drawn"; // the set of the zones that are drawn here, and the start of such closures' ids
let forecasts = [];

const ownVariable = () => (form.variable.value.startsWith(OWN) ? form.variable.value.slice(OWN.length) : "");

export const forecastsOf = (variable) => forecasts.filter((one) => one.variable === variable);

function offer(select, options) {
  if (options.join() === [...select.options].map((option) => [option.value, option.text]).join()) return;
  const kept = select.value;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value, false, value === kept)));
}

function chooseVariable() {
  const variable = ownVariable();
  [form.side.value, form.limit.value] = USUAL_LIMITS[variable] ?? ["above", form.limit.value];
  $("own-limit").hidden = !variable;
  const unit = forecastsOf(variable)[0]?.unit;
  $("unit").textContent = unit ? `(${unit})` : "";
  if (variable) $("shown-variable").value = variable;
}

// Without a type there are no presets, so the first variable stands in for them.
function offerVariables() {
  const variables = [...new Set(forecasts.map((one) => one.variable))].sort((a, b) => b.startsWith("wind") - a.startsWith("wind"));
  const type = form.vehicle_type.value;
  const before = form.variable.value;
  const presets = type || !variables.length ? [[PRESETS, type ? `a ${type}'s limits` : "no forecast yet"]] : [];
  offer($("shown-variable"), variables.map((name) => [name, words(name)]));
  offer(form.variable, [...presets, ...variables.map((name) => [OWN + name, words(name)]), ["none", "no weather"]]);
  if (form.variable.value !== before) chooseVariable();
}

function chooseType() {
  offerVariables();
  form.variable.selectedIndex = 0;
  chooseVariable();
}

export function offerTerms(status) {
  forecasts = status.forecasts;
  // A network of format 1 refuses a type.
  if ((form.vehicle_type.disabled = status.network.format === 1)) form.vehicle_type.value = "";
  offerVariables();
  const keywords = WORTH_AVOIDING.filter((keyword) => status.network.keywords.includes(keyword));
  const present = [...$("avoid").querySelectorAll("input")].map((input) => `${input.name} ${input.value}`);
  for (const [name, values] of [["avoid", keywords], ["avoid_zones", Object.keys(status.zones).filter((set, i) => i < 12 || set === DRAWN)]]) {
    for (const value of values.filter((one) => !present.includes(`${name} ${one}`))) {
      const label = name === "avoid" ? `no ${words(value)}` : `not in ${value}`;
      const box = Object.assign(element("input", { type: "checkbox", name, value }), { checked: value === DRAWN });
      $("avoid").append(element("label", { class: "chip" }, box, element("span", {}, label)));
    }
  }
}

// With no `weather`, the service fills in the type's own limits.
export function obstacles() {
  const data = new FormData(form);
  const [type, variable] = [form.vehicle_type.value, ownVariable()];
  const terms = type ? { vehicle_type: type } : {};
  if (variable && form.limit.value !== "") terms.weather = [{ variable, [form.side.value]: Number(form.limit.value) }];
  else if (form.variable.value === "none") terms.weather = [];
  for (const name of ["avoid", "avoid_zones"]) if (data.has(name)) terms[name] = data.getAll(name);
  return terms;
}

export const isoTime = (ms) => new Date(ms).toISOString().replace(".000", "");

// A later departure is on a whole minute, so that the time shown is the time checked.
export function timing(nowMs) {
  const { value } = form.leave;
  const departMs = value.includes("T") ? Date.parse(value) : Number(value) && Math.ceil((nowMs + 1000 * value) / 60000) * 60000;
  if (value.includes("T") && departMs <= nowMs) {
    form.leave.selectedOptions[0].remove();
    form.leave.value = "0";
  }
  return { ...(departMs > nowMs ? { depart: isoTime(departMs) } : {}), wait: form.wait.checked };
}

export function leaveAt(time) {
  form.leave.querySelector("[value*=T]")?.remove();
  form.leave.add(new Option(`at ${exactClock(time)}`, time, false, true));
  form.dispatchEvent(new Event("change"));
}

export function onTermsChanged(callback) {
  form.addEventListener("submit", (event) => event.preventDefault());
  form.variable.addEventListener("change", chooseVariable);
  form.vehicle_type.addEventListener("change", chooseType);
  form.addEventListener("change", callback);
}
