"use strict";

// Amounts are BigInt counts of 10^-12 minor units, the finest price that Stripe takes.
const PLACES = 12;
const ONE = 10n ** BigInt(PLACES);
const plan = JSON.parse(document.body.dataset.plan);
const element = (id) => document.getElementById(id);
const inputs = [...document.querySelectorAll("input[data-price]")];

function scaled(text, places) {
  const [whole, fraction = ""] = text.split(".");
  if (/[1-9]/.test(fraction.slice(places))) return null;
  return BigInt(whole + fraction.slice(0, places).padEnd(places, "0"));
}

// A single comma is refused: 1,500 is one and a half in much of the world.
function quantity(text, unit) {
  const match = /^(\d+|\d{1,3}(?:,\d{3}){2,})(\.\d+)? ?([kmb]?)$/i.exec(text);
  if (!match) return null;
  const zeros = { "": 0, k: 3, m: 6, b: 9 }[match[3].toLowerCase()];
  const digits = match[1].replaceAll(",", "") + (match[2] ?? "");
  return scaled(digits, zeros + (unit === "millisecond" ? 3 : 0));
}

function amount(price, units) {
  if (price.package) {
    const size = BigInt(price.package);
    return ((units + size - 1n) / size) * scaled(price.unit_amount, PLACES);
  }
  const tiers = price.tiers.length ? price.tiers : [{ up_to: null, unit_amount: price.unit_amount }];
  let total = 0n;
  let counted = 0n;
  for (const tier of tiers) {
    const rate = scaled(tier.unit_amount, PLACES);
    if (tier.up_to === null || units <= BigInt(tier.up_to)) {
      return price.tiering === "volume" ? units * rate : total + (units - counted) * rate;
    }
    total += (BigInt(tier.up_to) - counted) * rate;
    counted = BigInt(tier.up_to);
  }
}

function money(minor) {
  const base = 10n ** BigInt(plan.digits);
  const cents = plan.digits ? "." + String(minor % base).padStart(plan.digits, "0") : "";
  return plan.pattern.replace("#", () => (minor / base).toLocaleString("en-US") + cents);
}

function line(label, text) {
  const item = document.createElement("li");
  for (const part of [label, text]) item.appendChild(document.createElement("span")).textContent = part;
  return item;
}

function estimate() {
  const lines = [];
  let usage = 0n;
  let problem = "";
  const offer = element("offer")?.value ?? "";
  for (const input of inputs) {
    const text = input.value.trim();
    input.removeAttribute("aria-invalid");
    if (!text) continue;
    const price = JSON.parse(input.dataset.price);
    const units = quantity(text, price.unit);
    if (units === null) {
      input.setAttribute("aria-invalid", "true");
      problem = `${price.label}: "${text}" is not a quantity. Write 1500 or 1.5M, without a comma.`;
      continue;
    }
    const minor = (amount(offer ? price.plans[offer] : price, units) + ONE / 2n) / ONE;
    usage += minor;
    lines.push(line(price.label, money(minor)));
  }
  const fee = BigInt(plan.offers[offer].fee);
  const allowance = BigInt(plan.offers[offer].allowance);
  const free = usage < allowance ? usage : allowance;
  if (free) lines.push(line("Free allowance", "-" + money(free)));
  if (fee) lines.push(line("Fixed fee", money(fee)));
  element("lines").replaceChildren(...lines);
  element("problem").textContent = problem;
  element("total").textContent = problem ? "?" : money(usage - free + fee);
}

function search() {
  const words = element("search").value.toLowerCase().split(/\s+/);
  const models = [...document.querySelectorAll("tbody[data-search]")];
  for (const model of models) {
    model.hidden = !words.every((word) => model.dataset.search.toLowerCase().includes(word));
  }
  const shown = models.filter((model) => !model.hidden).length;
  element("found").textContent = shown ? `${shown} of ${models.length} models` : "No model matches.";
}

document.addEventListener("input", (event) => (event.target.id === "search" ? search() : estimate()));
search();
estimate();
