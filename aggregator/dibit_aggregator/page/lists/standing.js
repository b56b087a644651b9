// How a stream or a sensor is doing, in one word, and which of two is worse.

import { ago, number } from "../format.js";

// Seconds beyond the pause that a sensor has announced, so that a few retries don't count.
export const SILENCE = 60;

/** The gravest first. Only a watch gives the first five, except that any sensor can be overdue. */
export const STATE_NAMES = {
  changed: "Changed",
  silent: "Silent",
  pending: "Changing",
  unknown: "Unknown",
  healthy: "Healthy",
  live: "Sending",
  idle: "Idle",
  retired: "Retired",
};
export const STATES = Object.keys(STATE_NAMES);

export const byName = new Intl.Collator("en", { numeric: true }).compare;
export const gravity = (state) => STATES.indexOf(state);
export const isWrong = (state) => gravity(state) <= gravity("pending");

/** Compares two {state, score}. */
export const worstFirst = (a, b) => gravity(a.state) - gravity(b.state) || (b.score ?? -1) - (a.score ?? -1);

/**
 * "retired", "live", or "silent" if it is overdue, or "idle" if it has stopped without having said that more would
 * come, as the upload of a file does. `now` is the aggregator's, as the browser's clock may be anywhere.
 */
export function presence({ last_contact: contact, interval, retired }, now) {
  if (retired) return "retired";
  if (contact === null) return "silent";
  if (now - contact <= SILENCE + (interval ?? 0)) return "live";
  return interval === null ? "idle" : "silent";
}

export const isSilent = (sensor, now) => presence(sensor, now) === "silent";

/** The {state, score, causes} of a stream or a sensor, by its watches and by when it was heard. */
export function standingOf(listed, now) {
  const heard = presence(listed, now);
  const { state, score, causes } = listed;
  if (heard === "retired") return { state: heard, score: null, causes: [] };
  if (heard === "silent" && (!state || gravity(state) > gravity(heard))) {
    return { state: heard, score: null, causes: [listed.last_contact === null ? "Never heard" : "Overdue"] };
  }
  return { state: state ?? heard, score, causes };
}

export const shortScore = (score) => number(score, score < 10 ? 2 : 3);
export const lastContact = ({ last_contact: contact }, now) => (contact === null ? "never" : ago(now - contact));
