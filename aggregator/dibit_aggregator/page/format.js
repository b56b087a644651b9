// Numbers and times as people read them.

import { offsetAt, showsLocalTime, zoneAt } from "./zone.js";

const tidy = (text) => text.replace("e+", "e").replaceAll("-", "−");
const exponent = (value) => Math.floor(Math.log10(Math.abs(value)));
const isPlain = (value) => Math.abs(value) >= 1e-3 && Math.abs(value) < 1e6;
const grouped = new Intl.NumberFormat("en-US");

export const count = (value) => grouped.format(value);
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (share) => (share === null ? "undefined" : `${(100 * share).toFixed(1)}%`);
export const fixed = (value, places) => tidy(value.toFixed(places).replace(/^-(?=[0.]*$)/, ""));

export const scientific = (value, digits) => tidy(Number(value.toPrecision(digits)).toExponential().replace("e+0", ""));

export function number(value, digits = 4) {
  if (value === null) return "undefined";
  const rounded = Number(value.toPrecision(digits));
  return isPlain(rounded) ? tidy(String(rounded)) : scientific(value, digits);
}

/** The error to two digits or whole units, and the value to the same place. */
export function withError(value, error) {
  if (value === null || error === null) return number(value, 6);
  if (error === 0) return `${number(value, 6)} ± 0`;
  const places = 1 - exponent(error);
  if (isPlain(Math.max(Math.abs(value), error)) && places <= 8) {
    return [value, error].map((each) => fixed(each, Math.max(places, 0))).join(" ± ");
  }
  const digits = Math.min(Math.max(exponent(value) + places, 0), 12);
  return tidy(`${value.toExponential(digits)} ± ${error.toExponential(1)}`);
}

/** Two values with three digits, or as many more as tell them apart. */
export function apart(low, high) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = high > low ? Math.min(Math.max(exponent(size) - exponent(high - low) + 2, 3), 12) : 3;
  return [low, high].map((value) => number(value, digits));
}

export const meanAndSpread = (mean, spread) => (mean === null ? "no rows" : withError(mean, spread));

export const degrees = (radians) => `${fixed((180 * radians) / Math.PI, 0)}°`;

export function bytes(size) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  const rounded = Number(size.toPrecision(3));
  const power = Math.min(Math.floor(Math.max(exponent(rounded), 0) / 3), units.length - 1);
  return `${number(rounded / 1000 ** power, 3)} ${units[power]}`;
}

export function duration(seconds) {
  for (const [unit, length] of [["years", 31557600], ["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${fixed(seconds / length, seconds < 10 * length ? 1 : 0)} ${unit}`;
  }
  return `${seconds < 10 ? number(seconds, 2) : Math.round(seconds)} s`;
}

export const ago = (seconds) => (seconds < 2 ? "just now" : `${duration(Math.round(seconds))} ago`);

export const roundDuration = (seconds) => duration(seconds).replace(".0 ", " ");

/** As the routes take it, such as 90s or 2h. */
export function exactDuration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["m", 60]];
  const [unit, length] = units.find(([, each]) => seconds && seconds % each === 0) ?? ["s", 1];
  return `${seconds / length}${unit}`;
}

export const utcTime = (seconds) => `${new Date(Math.floor(seconds) * 1000).toISOString().slice(0, -5)}Z`;

/** In the zone on show, such as 2026-01-31T14:00:00, which is also what a datetime-local field holds. */
export const isoTime = (seconds) => utcTime(seconds + offsetAt(seconds)).slice(0, -1);

export const moment = (seconds) => `${isoTime(seconds).replace("T", " ")} ${zoneAt(seconds)}`;

export function period([earliest, latest]) {
  const zone = zoneAt(latest);
  if (zoneAt(earliest) !== zone) return `${moment(earliest)} to ${moment(latest)}`;
  const [[firstDay, first], [lastDay, last]] = [earliest, latest].map((time) => isoTime(time).split("T"));
  if (firstDay !== lastDay) return `${firstDay} ${first} to ${lastDay} ${last} ${zone}`;
  return `${firstDay} ${first}${first === last ? "" : ` to ${last}`} ${zone}`;
}

/** The aggregator's sentences give times in UTC, and names in quotes, which stay as they are. */
export function inZone(text) {
  if (!showsLocalTime()) return text;
  const parts = /"[^"]*"|(?<= )\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ/g;
  return text.replace(parts, (part) => {
    const seconds = Date.parse(part) / 1000;
    return part.startsWith('"') || Number.isNaN(seconds) ? part : moment(seconds);
  });
}

/** Quoted if it holds anything that a shell would act on. */
export const shellWord = (text) => (/^[\w:/.%-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

/** The strongest of an interval's causes. They end in numbers, so the count of the others is set apart. */
export const firstCause = (causes) =>
  inZone(causes[0]) + (causes.length > 1 ? ` (and ${count(causes.length - 1)} more)` : "");

export function listing(names, most = 5) {
  const shown = names.slice(0, most).join(", ");
  return names.length > most ? `${shown} and ${count(names.length - most)} more` : shown;
}
