// The form: what it offers comes from the service's status, and what it holds goes into queries.

import { $, element, words } from "./text.js";

const form = $("terms");
const WORTH_AVOIDING = ["motorway", "trunk", "toll", "ferry", "tunnel", "bridge", "unpaved", "ford", "mountain_pass"];
// The winds are a truck's limits.
const USUAL_LIMITS = { wind_speed: ["above", 17.8], wind_gust: ["above", 26.8], temperature: ["below", 0], precipitation: ["above", 10], snowfall: ["above", 5], visibility: ["below", 200] };
let forecasts = [];

export const forecastsOf = (variable) => forecasts.filter((one) => one.variable === variable);

function offer(select, variables, ...more) {
  const options = [...variables.map((name) => [name, words(name)]), ...more];
  if (options.join() === [...select.options].map((option) => [option.value, option.text]).join()) return false;
  const kept = select.options.length > more.length ? select.value : null;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value, false, value === kept)));
  return select.value !== kept;
}

function chooseVariable() {
  const variable = form.variable.value;
  [form.side.value, form.limit.value] = USUAL_LIMITS[variable] ?? ["above", form.limit.value];
  form.side.disabled = form.limit.disabled = !variable;
  const unit = forecastsOf(variable)[0]?.unit;
  $("unit").textContent = unit ? `(${unit})` : "";
  if (variable) $("shown-variable").value = variable;
}

export function offerTerms(status) {
  forecasts = status.forecasts;
  const variables = [...new Set(forecasts.map((one) => one.variable))].sort((a, b) => b.startsWith("wind") - a.startsWith("wind"));
  offer($("shown-variable"), variables);
  if (offer(form.variable, variables, ["", "no weather"])) chooseVariable();
  // A network of format 1 refuses a type.
  if ((form.vehicle_type.disabled = status.network.format === 1)) form.vehicle_type.value = "";
  const keywords = WORTH_AVOIDING.filter((keyword) => status.network.keywords.includes(keyword));
  const present = [...$("avoid").querySelectorAll("input")].map((input) => `${input.name} ${input.value}`);
  for (const [name, values] of [["avoid", keywords], ["avoid_zones", Object.keys(status.zones).slice(0, 12)]]) {
    for (const value of values.filter((one) => !present.includes(`${name} ${one}`))) {
      const label = name === "avoid" ? `no ${words(value)}` : `not in ${value}`;
      $("avoid").append(element("label", { class: "chip" }, element("input", { type: "checkbox", name, value }), element("span", {}, label)));
    }
  }
}

export function obstacles() {
  const data = new FormData(form);
  const hasRule = form.variable.value && form.limit.value !== "";
  const weather = hasRule ? [{ variable: form.variable.value, [form.side.value]: Number(form.limit.value) }] : [];
  const lists = { weather, avoid: data.getAll("avoid"), avoid_zones: data.getAll("avoid_zones") };
  return Object.fromEntries(Object.entries(lists).filter(([, list]) => list.length));
}

export function timing(nowMs) {
  const delay = Number(form.leave.value);
  const depart = new Date(nowMs + 1000 * delay).toISOString().replace(/\.\d+/, "");
  return { ...(delay ? { depart } : {}), wait: form.wait.checked };
}

// The form's own rule comes after this, so "no weather" is not filled in with the type's limits.
export const vehicle = () => (form.vehicle_type.value ? { vehicle_type: form.vehicle_type.value, weather: [] } : {});

export function onTermsChanged(callback) {
  form.addEventListener("submit", (event) => event.preventDefault());
  form.variable.addEventListener("change", chooseVariable);
  form.addEventListener("change", callback);
}
