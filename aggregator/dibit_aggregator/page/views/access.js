// Asking for a token, and saying whether the aggregator answers.

import { hasToken, setToken } from "../api.js";
import { byId, setText, showText } from "../dom.js";
import { moment } from "../format.js";

const field = byId("token");

/** `changed` is called when a token has been given or forgotten. */
export function onToken(changed) {
  byId("login").addEventListener("submit", (event) => {
    event.preventDefault();
    const token = field.value.trim();
    // A browser refuses to send such a header, which would look like an aggregator that is down.
    if (!/^[ -~]+$/.test(token)) {
      showText(byId("login-problem"), "A token consists of ASCII letters, digits and signs.");
      return;
    }
    field.value = "";
    setToken(token);
    changed();
  });
  byId("forget").addEventListener("click", () => {
    setToken(null);
    changed();
  });
}

/** Show the form after a 401 or a 403. The token that earned it is dropped. */
export function askForToken(refusal) {
  const explained = hasToken() || refusal.status === 403;
  setText(byId("login-title"), refusal.status === 403 ? "Access was refused" : "This aggregator needs a token");
  showText(byId("login-problem"), explained && refusal.message);
  setToken(null);
  byId("login").hidden = false;
  field.focus();
}

function connectionState({ locked, outage, heard }) {
  if (locked) return "locked";
  if (outage) return "down";
  return heard ? "live" : "waiting";
}

/** `heard` is the aggregator's time at its last answer. */
export function showConnection({ locked, outage, heard }) {
  const state = connectionState({ locked, outage, heard });
  byId("status").dataset.state = state;
  setText(byId("status"), { locked: "Locked", down: "Unreachable", live: "Connected", waiting: "Connecting" }[state]);
  byId("login").hidden = !locked;
  byId("forget").hidden = !hasToken();
  const parts = [
    "The aggregator is unreachable.",
    outage?.message,
    heard && `What is shown is stale, from ${moment(heard)}.`,
    "This page keeps trying.",
  ];
  showText(byId("outage"), outage && parts.filter(Boolean).join(" "));
}
