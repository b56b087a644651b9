// What a reader must know before trusting the numbers: warnings, erased and waiting rows, and silent sensors.

import { PATIENCE, Refused, Unreachable, get, streamPath } from "../api.js";
import { ALL_TIME, choice, choose } from "../choice.js";
import { byId } from "../dom.js";
import { ago, count, counted, listing, moment, period } from "../format.js";
import { SILENCE, isSilent, presence } from "../lists/standing.js";
import { BannerList } from "./dismissing.js";

const COMPLEX = {
  overview:
    "The channels are complex. Shown here are their real and imaginary parts, each as a channel (.re and .im). " +
    "For the Hermitian covariance, use dibit estimate.",
  spectrum: "The channels are complex, so the spectrum is two-sided: a negative frequency turns the other way.",
};
const SHOW_ALL = ["Show all rows", () => choose({ ...ALL_TIME, sensor: "" })];
const SHOW_LATEST = ["End the window at the last row", endAtLastRow];
// An erasure with an open end runs to an end of the calendar, in the year 1 or 9999.
const FAR = 6e10;

const list = new BannerList(byId("banners"));

/** A window counts back from now, and a recording's rows may be decades older. */
async function endAtLastRow() {
  const { stream, sensor } = choice;
  const query = { points: 1, eigenvalues: 0, ...(sensor && { sensor }) };
  try {
    const { points } = await get(streamPath(stream, "history"), { query, patience: PATIENCE });
    if (points.length && stream === choice.stream) choose({ until: String(Math.ceil(points.at(-1).span[1])) });
  } catch (error) {
    // The next poll meets the same problem, and reports it.
    if (!(error instanceof Refused || error instanceof Unreachable)) throw error;
  }
}

function aboutSilence({ sensors, now }) {
  const silent = sensors.filter((sensor) => isSilent(sensor, now));
  if (!silent.length) return null;
  const names = silent.map(({ sensor, last_contact: contact }) =>
    contact === null ? `${sensor} (never heard)` : `${sensor} (heard ${ago(now - contact)})`,
  );
  const share = `${count(silent.length)} of ${count(sensors.length)} sensors ${silent.length === 1 ? "is" : "are"}`;
  return {
    key: "silent",
    text: `${sensors.length === 1 ? "The sensor is" : share} silent: ${listing(names, 3)}.`,
    gist: silent.map(({ sensor, last_contact: contact }) => [sensor, contact]),
  };
}

/** A healthy array's rows wait for a moment all the time, so only a sensor that holds them up is named. */
function aboutWaiting(stream, { n, span, waiting_rows: rows, waiting_for: whom }, { sensors, now }) {
  const rate = stream.sample_rate ?? (span && span[1] > span[0] ? n / (span[1] - span[0]) : Infinity);
  const holdsUp = (sensor) =>
    ["silent", "idle"].includes(presence(sensor, now)) ||
    whom[sensor.sensor] > rate * (SILENCE + (stream.interval ?? 0));
  const names = sensors
    .filter((sensor) => Object.hasOwn(whom, sensor.sensor) && holdsUp(sensor))
    .sort((a, b) => whom[b.sensor] - whom[a.sensor])
    .map(({ sensor }) => `${sensor} (${count(whom[sensor])})`);
  const text = `${counted(rows, "row")} ${rows === 1 ? "is" : "are"} waiting for ${listing(names)}.`;
  return names.length ? { key: "waiting", kind: "calm", text } : null;
}

function erasedPeriod({ since, until }) {
  if (since < -FAR) return until > FAR ? "at any time" : `before ${moment(until)}`;
  return until > FAR ? `from ${moment(since)} on` : period([since, until]);
}

function aboutErasures(erasures) {
  const parts = erasures.map((each) => erasedPeriod(each) + (each.sensor ? ` of ${each.sensor}` : ""));
  const rows = erasures.reduce((sum, each) => sum + each.rows, 0);
  const text = `${counted(rows, "row")} ${rows === 1 ? "was" : "were"} erased: ${listing(parts.toReversed(), 2)}.`;
  return erasures.length > 0 && { key: "erased", kind: "calm", text, gist: erasures.map((each) => each.erased_at) };
}

/** What all of several watches say, such as a receiver's refusal, is said once. */
function aboutWatches(watches) {
  const isCommon = (text) => watches.every(({ warnings }) => warnings.includes(text));
  return watches.flatMap(({ name, warnings }) =>
    warnings.map((text) => (isCommon(text) ? text : `Watch “${name}”: ${text}`)),
  );
}

export function showBanners({ stream, tab, fleet, estimate, warnings, watches, erasures, problem }) {
  const missed = estimate?.n === 0 && stream.rows > 0 && (choice.last || choice.since || choice.until);
  const actions = choice.last && !choice.until ? [SHOW_LATEST, SHOW_ALL] : [SHOW_ALL];
  const banners = [
    problem instanceof Refused && {
      key: "refused",
      kind: "bad",
      text: problem.message,
      actions: [SHOW_ALL],
      stays: true,
    },
    problem instanceof Unreachable && {
      key: "failed",
      kind: "bad",
      text: `The numbers could not be refreshed. ${problem.message} This page keeps trying.`,
      stays: true,
    },
    missed && { key: `missed ${actions.length}`, kind: "calm", text: "This window is empty.", actions, stays: true },
    fleet && aboutSilence(fleet),
    ...[...new Set([...aboutWatches(watches), ...warnings])].map((text, index) => ({ key: `warning ${index}`, text })),
    estimate && fleet && aboutWaiting(stream, estimate, fleet),
    aboutErasures(erasures),
    stream.complex && { key: "complex", kind: "calm", text: COMPLEX[tab] },
  ];
  list.show(stream.stream, banners.filter(Boolean));
}
