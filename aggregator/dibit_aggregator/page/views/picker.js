// Choosing the rows: a window of time, and in a pooled stream one sensor.

import { ALL_TIME, choice, choose, onChoice, onlySensor } from "../choice.js";
import { byId, setOptions, setText } from "../dom.js";
import { isoTime, utcTime } from "../format.js";
import { onZone, typedTime, zoneName } from "../zone.js";

const [preset, other, range, since, until] = ["window", "other-window", "range", "since", "until"].map(byId);

let covered = null;
let shownWindow;

// Outward, as the aggregator leaves out a stretch of rows that reaches past the window.
const wholeSeconds = ([earliest, latest]) => [isoTime(Math.floor(earliest)), isoTime(Math.ceil(latest))];

function chooseRange(times) {
  const [first, last] = times.map((time) => time && utcTime(typedTime(time)));
  choose({ ...ALL_TIME, since: first, until: last });
}

/** The ends of a window around a stretch. Both are included, so it stops short of the next stretch's second. */
export const endsAround = ([earliest, latest]) =>
  [Math.floor(earliest), Math.max(latest, (1000 * Math.floor(latest) + 999) / 1000)].map(String);

export function choosePeriod(period) {
  const [first, last] = endsAround(period);
  choose({ ...ALL_TIME, since: first, until: last });
}

/** A link may give a time in any form that the routes take. */
function fieldValue(text) {
  const zoned = /T[\d:.]+$/.test(text) ? `${text}Z` : text;
  const seconds = Number.isNaN(Number(text)) ? Date.parse(zoned) / 1000 : Number(text);
  return text && Math.abs(seconds) < 1e12 ? isoTime(seconds) : "";
}

function showWindow() {
  // Only a new window touches the fields, which somebody may be typing in.
  const window = JSON.stringify([choice.stream, choice.last, choice.since, choice.until, zoneName()]);
  if (window === shownWindow) return;
  shownWindow = window;
  setText(byId("range-zone"), zoneName());
  range.hidden = !(choice.since || choice.until);
  other.hidden = !choice.last || [...preset.options].some((each) => each !== other && each.value === choice.last);
  other.value = choice.last;
  other.textContent = `Last ${choice.last}`;
  preset.value = choice.last || (range.hidden ? "" : "range");
  [since.value, until.value] = [choice.since, choice.until].map(fieldValue);
}

/** `period` is what the estimate covers, which a new range starts from. */
export function showPicker(stream, sensors, period) {
  covered = period;
  const names = new Set([...(sensors ?? []).map(({ sensor }) => sensor), choice.sensor].filter(Boolean));
  byId("sensor-field").hidden = stream.kind !== "pooled";
  setOptions(byId("sensor"), [["", "All sensors"], ...[...names].map((name) => [name, name])], choice.sensor);
}

preset.addEventListener("change", () => {
  range.hidden = preset.value !== "range";
  if (range.hidden) choose({ ...ALL_TIME, last: preset.value });
  else if (covered) [since.value, until.value] = wholeSeconds(covered);
});
range.addEventListener("submit", (event) => {
  event.preventDefault();
  chooseRange([since.value, until.value]);
});
byId("sensor").addEventListener("change", ({ target }) => choose(onlySensor(target.value)));
onChoice(showWindow);
onZone(showWindow);
showWindow();
