// The table of a stream's sensors, the silent ones first.

import { byId, html, reconcile, setText } from "../dom.js";
import { ago, bytes, count, counted, fixed, listing } from "../format.js";

// Seconds beyond the pause that a sensor has announced, so that a few retries don't count.
export const SILENCE = 60;
const FIRST_ROWS = 12;

const [filter, more] = ["sensor-filter", "more-sensors"].map(byId);
const collator = new Intl.Collator("en", { numeric: true });

let fleet = null;
let showsAll = false;

/**
 * "live", or "silent" if it is overdue, or "idle" if it has stopped without having said that more would come,
 * as the upload of a file does. `now` is the aggregator's, as the browser's clock may be anywhere.
 */
export function presence({ last_contact: contact, interval }, now) {
  if (contact === null) return "silent";
  if (now - contact <= SILENCE + (interval ?? 0)) return "live";
  return interval === null ? "idle" : "silent";
}

export const isSilent = (sensor, now) => presence(sensor, now) === "silent";

function createRow({ sensor }) {
  const name = html("th", { scope: "row" }, html("i", { class: "dot" }), html("bdi", {}, sensor), html("small"));
  return html("tr", {}, name, ...["", "", "", "wide", "wide", "wide"].map((kind) => html("td", { class: kind })));
}

function updateRow(row, sensor) {
  const state = presence(sensor, fleet.now);
  row.dataset.state = state;
  const details = [
    state !== "live" && state,
    sensor.skipped_rows && `${counted(sensor.skipped_rows, "row")} skipped`,
    sensor.channels && listing(sensor.channels, 4),
  ];
  setText(row.querySelector("small"), details.filter(Boolean).join(" · "));
  const texts = [
    sensor.last_contact === null ? "never" : ago(fleet.now - sensor.last_contact),
    count(sensor.rows),
    ...[sensor.bits_per_entry, sensor.wire_bits_per_entry].map((bits) => (bits ? fixed(bits, 2) : "–")),
    bytes(sensor.bytes),
    count(sensor.runs),
  ];
  texts.forEach((text, index) => setText(row.cells[index + 1], text));
}

function draw() {
  const sensors = fleet?.sensors ?? [];
  const silent = (sensor) => isSilent(sensor, fleet.now);
  filter.hidden = sensors.length <= FIRST_ROWS;
  const wanted = filter.hidden ? "" : filter.value.toLowerCase();
  const found = sensors
    .filter(({ sensor }) => sensor.toLowerCase().includes(wanted))
    .sort((a, b) => collator.compare(a.sensor, b.sensor));
  const ordered = [...found.filter(silent), ...found.filter((sensor) => !silent(sensor))];
  const listed = showsAll ? ordered : ordered.slice(0, FIRST_ROWS);
  reconcile(byId("sensors"), listed, ({ sensor }) => sensor, createRow, updateRow);
  const quiet = sensors.filter(silent).length;
  const all = `${count(sensors.length)} in all`;
  const counts = [all, quiet && `${count(quiet)} silent`, wanted && `${count(found.length)} found`];
  setText(byId("sensor-count"), fleet ? counts.filter(Boolean).join(" · ") : "");
  more.hidden = found.length <= FIRST_ROWS;
  setText(more, showsAll ? "Show fewer" : `Show all ${count(found.length)}`);
}

/** `next` is the sensors route's answer, or null between streams. */
export function showSensors(next) {
  fleet = next;
  if (!fleet) {
    filter.value = "";
    showsAll = false;
  }
  draw();
}

filter.addEventListener("input", draw);
more.addEventListener("click", () => {
  showsAll = !showsAll;
  draw();
});
