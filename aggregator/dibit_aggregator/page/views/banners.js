// What a reader must know before trusting the numbers: warnings, waiting rows and silent sensors.

import { Refused, Unreachable, get, streamPath } from "../api.js";
import { ALL_TIME, choice, choose } from "../choice.js";
import { byId, html, reconcile, setText } from "../dom.js";
import { ago, count, counted, listing } from "../format.js";
import { SILENCE, isSilent, presence } from "./sensors.js";

const COMPLEX = {
  overview:
    "The channels are complex. Shown here are their real and imaginary parts, each as a channel (.re and .im). " +
    "For the Hermitian covariance, use dibit estimate.",
  spectrum: "The channels are complex, so the spectrum is two-sided: a negative frequency turns the other way.",
};
const SHOW_ALL = ["Show all rows", () => choose({ ...ALL_TIME, sensor: "" })];
const SHOW_LATEST = ["End the window at the last row", endAtLastRow];

/** A window counts back from now, and a recording's rows may be decades older. */
async function endAtLastRow() {
  const { stream, sensor } = choice;
  const query = { points: 1, eigenvalues: 0, ...(sensor && { sensor }) };
  try {
    const { points } = await get(streamPath(stream, "history"), { query, patience: 150 });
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
  return { key: "silent", text: `${sensors.length === 1 ? "The sensor is" : share} silent: ${listing(names, 3)}.` };
}

/** A healthy array's rows wait for a moment all the time, so only a sensor that holds them up is named. */
function aboutWaiting(stream, { n, span, waiting_rows: rows, waiting_for: whom }, { sensors, now }) {
  const rate = stream.sample_rate ?? (span && span[1] > span[0] ? n / (span[1] - span[0]) : Infinity);
  const holdsUp = (sensor) =>
    presence(sensor, now) !== "live" || whom[sensor.sensor] > rate * (SILENCE + (stream.interval ?? 0));
  const names = sensors
    .filter((sensor) => Object.hasOwn(whom, sensor.sensor) && holdsUp(sensor))
    .sort((a, b) => whom[b.sensor] - whom[a.sensor])
    .map(({ sensor }) => `${sensor} (${count(whom[sensor])})`);
  const text = `${counted(rows, "row")} ${rows === 1 ? "is" : "are"} waiting for ${listing(names)}.`;
  return names.length ? { key: "waiting", kind: "calm", text } : null;
}

function createBanner({ key, kind = "", actions = [] }) {
  const buttons = actions.map(([label, act]) => {
    const button = html("button", { type: "button" }, label);
    button.addEventListener("click", act);
    return button;
  });
  const tools = buttons.length ? [html("span", { class: "tools" }, ...buttons)] : [];
  return html("li", { class: `banner ${kind}`, "data-about": key.split(" ")[0] }, html("span"), ...tools);
}

export function showBanners({ stream, tab, fleet, estimate, warnings, problem }) {
  const missed = estimate?.n === 0 && stream.rows > 0 && (choice.last || choice.since || choice.until);
  const actions = choice.last && !choice.until ? [SHOW_LATEST, SHOW_ALL] : [SHOW_ALL];
  const banners = [
    problem instanceof Refused && { key: "refused", kind: "bad", text: problem.message, actions: [SHOW_ALL] },
    problem instanceof Unreachable && {
      key: "failed",
      kind: "bad",
      text: `The numbers could not be refreshed. ${problem.message} This page keeps trying.`,
    },
    missed && { key: `missed ${actions.length}`, kind: "calm", text: "This window is empty.", actions },
    fleet && aboutSilence(fleet),
    ...[...new Set(warnings)].map((text, index) => ({ key: `warning ${index}`, text })),
    estimate && fleet && aboutWaiting(stream, estimate, fleet),
    stream.complex && { key: "complex", kind: "calm", text: COMPLEX[tab] },
  ];
  reconcile(byId("banners"), banners.filter(Boolean), ({ key }) => key, createBanner, (item, { text }) =>
    setText(item.firstChild, text),
  );
}
