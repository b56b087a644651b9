// What each of a stream's watches says of itself, and the buttons that act on one.

import { choice } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { counted, listing, moment, number, percent, period, roundDuration } from "../format.js";
import { STATE_NAMES } from "../lists/standing.js";
import { openAccept, openEdit, openMute, openUnmute } from "./forms.js";

const READ_ONLY = "This token may only read. To accept, mute or edit, give one that may also write.";
const MOST_PERIODS = 3;

/** The {stream, judged, mayWrite} on show. Buttons outlive polls, so they look here when they are pressed. */
let shown = null;

/** The stretch that was dragged over, or else all since the alert began. */
function stretchToAccept(watch, sensor) {
  const { own, reference, alerts } = shown.judged;
  if (own) return reference;
  const isIt = (alert) => alert.watch === watch.name && (!watch.each_sensor || alert.sensor === sensor);
  const firing = alerts.find((alert) => alert.state === "firing" && alert.kind === "changed" && isIt(alert));
  return [firing?.started ?? null, null];
}

function accept(watch) {
  const { watched } = shown.judged;
  const sensor = choice.sensor || (watched?.watch.name === watch.name && watched.subject.sensor) || null;
  openAccept(watch, sensor, stretchToAccept(watch, sensor));
}

/** Each has a function for its label, and one that acts. */
const ACTIONS = {
  accept: [() => "Accept…", accept],
  mute: [
    (watch) => (watch.muted_until ? "Unmute…" : "Mute…"),
    (watch) => (watch.muted_until ? openUnmute(watch) : openMute(watch)),
  ],
  edit: [() => "Edit…", (watch) => openEdit(watch, shown.stream)],
};

function showActions(parent, watch, actions) {
  const create = (action) => html("button", { type: "button", value: action });
  reconcile(parent, actions, String, create, (button, action) => {
    const [labelOf, act] = ACTIONS[action];
    setText(button, labelOf(watch));
    button.disabled = !shown.mayWrite;
    button.title = shown.mayWrite ? "" : READ_ONLY;
    button.onclick = () => act(watch);
  });
}

function silenceText({ silence, every, consecutive }) {
  return silence === 0 ? "never alerts" : `alerts after ${roundDuration(silence ?? every * consecutive)}`;
}

function factsOf(watch) {
  const whom = watch.each_sensor ? "each sensor" : (watch.sensor ?? "the stream");
  const accepted = watch.accepted.map(
    ({ since, until, sensor }) => period([since, until]) + (sensor ? ` (${sensor})` : ""),
  );
  const rate = watch.false_alarm_rate;
  const facts = {
    Judges: `${whom} every ${roundDuration(watch.every)}, at sensitivity ${number(watch.sensitivity)}`,
    Channels: watch.channels && listing(watch.channels, 12),
    Alerts: `after ${counted(watch.consecutive, "interval")}, up to ${roundDuration(watch.alert_delay)} after a change`,
    Silence: silenceText(watch),
    "False alarms": rate !== null && `${percent(rate)} of held-out intervals${watch.each_sensor ? ", at worst" : ""}`,
    Reference: listing(watch.periods.map(period), MOST_PERIODS),
    Accepted: listing(accepted.toReversed(), MOST_PERIODS),
    Muted: watch.muted_until && `until ${moment(watch.muted_until)}`,
  };
  return Object.entries(facts).filter(([, text]) => text);
}

function createItem({ name }) {
  const title = html("h3", {}, html("i", { class: "dot" }), html("bdi", {}, name), html("small"));
  return html("li", {}, html("div", { class: "bar" }, title, html("span", { class: "tools" })), html("dl"));
}

function updateItem(item, watch) {
  item.dataset.state = watch.state;
  setText(item.querySelector("small"), STATE_NAMES[watch.state]);
  showActions(item.querySelector(".tools"), watch, Object.keys(ACTIONS));
  const create = ([name]) => html("div", {}, html("dt", {}, name), html("dd"));
  reconcile(item.lastChild, factsOf(watch), ([name]) => name, create, (row, [, text]) => setText(row.lastChild, text));
}

/** `access` is what the token may do. */
export function showWatches(stream, watches, judged, access) {
  shown = { stream, judged, mayWrite: access !== "read" };
  byId("watches-card").hidden = !watches.length;
  reconcile(byId("watches"), watches, ({ name }) => name, createItem, updateItem);
  showText(byId("read-only"), !shown.mayWrite && READ_ONLY);
  showText(byId("state-read-only"), !shown.mayWrite && judged.watched && "This token may only read.");

  const { watch, subject } = judged.watched ?? {};
  const canAccept = judged.own || ["changed", "pending"].includes(subject?.state);
  const actions = watch && shown.mayWrite ? [...(canAccept ? ["accept"] : []), "mute", "edit"] : [];
  showActions(byId("state-actions"), watch, actions);
}
