// The zone that times are shown and typed in. It is the reader's, so it stays in the browser and out of links.

import { withStorage } from "./storage.js";

const KEY = "dibit zone";
const listeners = [];

let isLocal = withStorage("localStorage", (storage) => storage.getItem(KEY)) === "local";

export const showsLocalTime = () => isLocal;
export const onZone = (listener) => listeners.push(listener);

export function showLocalTime(wanted) {
  isLocal = wanted;
  withStorage("localStorage", (storage) => (wanted ? storage.setItem(KEY, "local") : storage.removeItem(KEY)));
  for (const listener of listeners) listener();
}

/** The seconds that the zone's clocks are ahead of UTC at that time. */
export const offsetAt = (seconds) => (isLocal ? Math.round(-60 * new Date(1000 * seconds).getTimezoneOffset()) : 0);

/** Such as UTC, UTC+2 or UTC−3:30. */
export function zoneAt(seconds) {
  const offset = offsetAt(seconds);
  if (!offset) return "UTC";
  const minutes = Math.round(Math.abs(offset) / 60);
  const rest = minutes % 60 ? `:${String(minutes % 60).padStart(2, "0")}` : "";
  return `UTC${offset > 0 ? "+" : "−"}${Math.floor(minutes / 60)}${rest}`;
}

/** What to call the zone beside a field, in which a time of any season can be typed. */
export const zoneName = () => (isLocal ? Intl.DateTimeFormat().resolvedOptions().timeZone : "UTC");

/** The time that a datetime-local field's value stands for, or null if it is empty. */
export const typedTime = (value) => (value ? Date.parse(isLocal ? value : `${value}Z`) / 1000 : null);
