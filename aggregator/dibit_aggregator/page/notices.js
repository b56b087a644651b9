// What a reader must know before trusting the numbers: warnings, waiting rows and silent sensors.

import { Refused, Unreachable, get, streamPath } from "./api.js";
import { ALL_TIME, choice, choose } from "./choice.js";
import { byId, html, reconcile, setText } from "./dom.js";
import { ago, count, counted, listing } from "./format.js";
import { isSilent } from "./sensors.js";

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
    // The next poll meets the same trouble, and reports it.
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

function aboutWaiting({ waiting_rows: rows, waiting_for: whom }) {
  const names = Object.entries(whom)
    .sort(([, a], [, b]) => b - a)
    .map(([sensor, lacking]) => `${sensor} (${count(lacking)})`);
  const text = rows
    ? `${counted(rows, "row")} ${rows === 1 ? "is" : "are"} waiting for ${listing(names) || "folding"}.`
    : "No rows are waiting for a sensor.";
  return { key: "waiting", kind: "calm", text };
}

function createNotice({ key, kind = "", actions = [] }) {
  const buttons = actions.map(([label, act]) => {
    const button = html("button", { type: "button" }, label);
    button.addEventListener("click", act);
    return button;
  });
  const tools = buttons.length ? [html("span", { class: "tools" }, ...buttons)] : [];
  return html("li", { class: `notice ${kind}`, "data-about": key.split(" ")[0] }, html("span"), ...tools);
}

export function showNotices({ stream, fleet, estimate, history, problem }) {
  const warnings = new Set([...(estimate?.warnings ?? []), ...(history?.warnings ?? [])]);
  const missed = estimate?.n === 0 && stream.rows > 0 && (choice.last || choice.since || choice.until);
  const actions = choice.last && !choice.until ? [SHOW_LATEST, SHOW_ALL] : [SHOW_ALL];
  const notices = [
    problem instanceof Refused && { key: "refused", kind: "bad", text: problem.message, actions: [SHOW_ALL] },
    problem instanceof Unreachable && {
      key: "failed",
      kind: "bad",
      text: `The numbers could not be refreshed. ${problem.message} This page keeps trying.`,
    },
    missed && { key: `missed ${actions.length}`, kind: "calm", text: "This window is empty.", actions },
    fleet && aboutSilence(fleet),
    ...[...warnings].map((text, index) => ({ key: `warning ${index}`, text })),
    // Shown at zero too: a healthy array's rows wait now and then, and the page would jump each time.
    estimate && stream.kind === "array" && aboutWaiting(estimate),
  ];
  reconcile(byId("notices"), notices.filter(Boolean), ({ key }) => key, createNotice, (item, { text }) =>
    setText(item.firstChild, text),
  );
}
