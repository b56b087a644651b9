// Accepting a stretch, muting and editing a watch: a dialog for each, which shows a refusal and stays open.

import { Refused, Unreachable, send, streamPath } from "../api.js";
import { NO_REFERENCE, choose } from "../choice.js";
import { byId, html, setOptions, setText, showText } from "../dom.js";
import { counted, exactDuration, inZone, isoTime } from "../format.js";
import { typedTime, zoneName } from "../zone.js";

let changed;

/** `listener` is called when a watch may have been changed. */
export const onWatchChanged = (listener) => (changed = listener);

const pathOf = (watch, ...parts) => streamPath(watch.stream, "watches", encodeURIComponent(watch.name), ...parts);

/** A time that wasn't touched keeps the fraction of a second that its field can't show. */
function timeField(field, seconds) {
  field.value = seconds === null ? "" : isoTime(seconds);
  const shown = field.value;
  return () => (field.value === shown ? seconds : typedTime(field.value));
}

function open(id, title, submit) {
  const dialog = byId(id);
  const [form, problem, confirm] = ["form", ".banner", ".primary"].map((part) => dialog.querySelector(part));
  setText(dialog.querySelector("h2"), title);
  for (const node of dialog.querySelectorAll(".zone")) setText(node, zoneName());
  showText(problem, "");
  dialog.querySelector(".cancel").onclick = () => dialog.close();
  form.onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    showText(problem, "");
    try {
      await submit();
      dialog.close();
    } catch (error) {
      if (!(error instanceof Refused || error instanceof Unreachable)) throw error;
      const unsure = `The aggregator didn't confirm it. ${error.message} It is safe to try again.`;
      showText(problem, error instanceof Refused ? inZone(error.message) : unsure);
      // It may have been closed while the answer was on its way.
      if (!dialog.open) dialog.showModal();
    } finally {
      confirm.disabled = false;
      changed();
    }
  };
  dialog.showModal();
}

const titleOf = (verb, { stream, name }) => `${verb} the watch ${name === "default" ? "" : `“${name}” `}of ${stream}`;

/** `sensor` is the one on show, if any, and [since, until] the stretch to offer, either of which may be null. */
export function openAccept(watch, sensor, [since, until]) {
  const ends = [timeField(byId("accept-since"), since), timeField(byId("accept-until"), until)];
  const alone = watch.each_sensor && sensor ? [[sensor, `Only ${sensor}`]] : [];
  const whose = byId("accept-sensor");
  setOptions(whose, [...alone, ["", "Every sensor"]], alone.length ? sensor : "");
  whose.parentNode.hidden = !watch.each_sensor;
  open("accept", titleOf("Accept a stretch for", watch), async () => {
    await send("POST", pathOf(watch, "accept"), {
      body: { since: ends[0](), until: ends[1](), sensor: whose.value || null },
    });
    // A stretch that was dragged over would go on standing in for the watch's reference and its scores.
    choose(NO_REFERENCE, { replace: true });
  });
}

export function openMute(watch) {
  open("mute", titleOf("Mute", watch), () =>
    send("PUT", streamPath(watch.stream, "mute"), {
      body: { duration: byId("mute-duration").value.trim(), name: watch.name },
    }),
  );
}

export function openUnmute(watch) {
  open("unmute", titleOf("Unmute", watch), () =>
    send("DELETE", streamPath(watch.stream, "mute"), { query: { name: watch.name } }),
  );
}

/** Adds a row of fields, and returns a function that reads its [since, until]. */
function addPeriod(period) {
  const fields = ["From", "To"].map((name) => html("input", { type: "datetime-local", step: 1, "aria-label": name }));
  byId("edit-periods").append(html("li", {}, fields[0], "to", fields[1]));
  const ends = fields.map((field, index) => timeField(field, period[index]));
  return () => ends.map((read) => read());
}

/** Fills the form. Returns a function for each of the route's fields, which reads it. */
function fillSettings(watch, { channels, complex }) {
  const text = (name, value, parse) => {
    const field = byId(`edit-${name}`);
    field.value = value;
    return () => parse(field.value.trim());
  };
  byId("edit-periods").replaceChildren();
  const periods = watch.periods.map(addPeriod);
  byId("edit-add").onclick = () => periods.push(addPeriod([null, null]));
  const boxes = channels.map((name) => {
    const box = html("input", { type: "checkbox" });
    // A complex channel's name stands for both its parts.
    const names = complex ? [name, name.replace(/\.(re|im)$/, "")] : [name];
    box.checked = watch.channels?.some((each) => names.includes(each)) ?? true;
    return box;
  });
  const labels = boxes.map((box, index) => html("label", {}, box, html("bdi", {}, channels[index])));
  byId("edit-channels").replaceChildren(...labels);
  const forget = byId("edit-forget");
  forget.checked = false;
  forget.parentNode.hidden = !watch.accepted.length;
  setText(forget.nextElementSibling, `Forget what was accepted (${counted(watch.accepted.length, "period")})`);
  return {
    every: text("every", exactDuration(watch.every), String),
    sensitivity: text("sensitivity", watch.sensitivity, Number),
    consecutive: text("consecutive", watch.consecutive, Number),
    silence: text("silence", watch.silence === null ? "" : exactDuration(watch.silence), (value) => value || null),
    reference: () => periods.map((read) => read()).filter((ends) => ends.some((end) => end !== null)),
    channels: () => (boxes.every((box) => box.checked) ? null : channels.filter((_, index) => boxes[index].checked)),
    forget_accepted: () => forget.checked,
  };
}

/** Only what was changed is sent, so the rest stays, even if somebody else has edited it meanwhile. */
export function openEdit(watch, stream) {
  const fields = Object.entries(fillSettings(watch, stream));
  const before = fields.map(([, read]) => JSON.stringify(read()));
  open("edit", titleOf("Edit", watch), () => {
    const changes = fields.filter(([, read], index) => JSON.stringify(read()) !== before[index]);
    const body = Object.fromEntries(changes.map(([name, read]) => [name, read()]));
    if (body.reference?.some(([, until]) => until === null)) throw new Refused(422, "A period needs an end.");
    if (body.reference?.length === 0) throw new Refused(422, "The reference needs a period.");
    if (body.channels?.length === 0) throw new Refused(422, "Choose at least one channel to judge.");
    return send("PATCH", pathOf(watch), { body });
  });
}
