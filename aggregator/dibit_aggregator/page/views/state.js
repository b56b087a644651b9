// How the stream is doing, in a word and its causes: by its watches, or by a reference picked on the page.

import { base } from "../api.js";
import { NO_REFERENCE, choice, choose, linkToSensor } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { count, counted, firstCause, inZone, moment, roundDuration, shellWord } from "../format.js";
import { STATE_NAMES, isWrong, shortScore, worstFirst } from "../lists/standing.js";

const MOST_CAUSES = 3;
const MOST_SENSORS = 8;
const DAY = 86400;

const scoreText = (score) => score !== null && `score ${shortScore(score)}, where 1 is the limit`;

/** The stream's state is its gravest watch's. A chosen sensor that is judged by itself has its own. */
function byWatch(stream, { watched, alerts, now }) {
  const { watch, subject } = watched ?? {};
  const { state, causes } = choice.sensor && subject?.sensor ? subject : (watch ?? stream);
  const { score } = subject ?? stream;
  const isOwn = (alert) => alert.watch === watch?.name && (!subject.sensor || alert.sensor === subject.sensor);
  const firing = alerts.find((alert) => alert.state === "firing" && alert.kind === state && isOwn(alert));
  return {
    state,
    title: STATE_NAMES[state],
    facts: [
      choice.sensor && !subject?.sensor && "of the stream, not of this sensor alone",
      firing ? `since ${moment(firing.started)}` : subject?.stop && `as of ${moment(subject.stop)}`,
      state === "pending" && "no alert yet",
      scoreText(score) || (state === "changed" && "no score"),
      watch && `judged every ${roundDuration(watch.every)}`,
      watch?.muted_until && `muted for ${roundDuration(Math.max(watch.muted_until - now, 1))}`,
    ],
    causes: causes.length || state !== "healthy" ? causes : ["The latest interval is like the reference."],
  };
}

/** Links to the sensors that something is wrong with, other than the one on show. */
function showOthers(stream, sensors) {
  const isOther = ({ sensor, state, retired }) => state && isWrong(state) && !retired && sensor !== choice.sensor;
  const wrong = stream.kind === "pooled" && stream.sensors > 1 ? sensors.filter(isOther).sort(worstFirst) : [];
  const create = ({ sensor }) => html("a", {}, html("i", { class: "dot" }), html("bdi", {}, sensor));
  reconcile(byId("other-links"), wrong.slice(0, MOST_SENSORS), ({ sensor }) => sensor, create, (link, each) => {
    link.href = linkToSensor(each.sensor);
    link.dataset.state = each.state;
    link.title = [STATE_NAMES[each.state], ...each.causes.map(inZone)].join("\n");
  });
  byId("others").hidden = !wrong.length;
  setText(byId("others-lead"), choice.sensor ? "Other sensors:" : "Sensors:");
  showText(byId("others-rest"), wrong.length > MOST_SENSORS && `and ${count(wrong.length - MOST_SENSORS)} more`);
}

function byReference(stream, { reference, scores, intervals, problem }) {
  if (problem) return { state: "unknown", title: "Can't compare", causes: [problem.message] };
  if (!scores) return { state: "none", title: "Comparing", causes: ["Judging each interval by the reference."] };
  const known = intervals.filter(({ score }) => score !== null);
  if (!known.length) {
    return { state: "unknown", title: "Unknown", causes: ["No interval outside the reference has enough rows."] };
  }
  const latest = known.at(-1);
  const alarms = known.filter(({ alarm }) => alarm).length;
  const words = [
    "dibit watch",
    shellWord(stream.stream),
    `--reference-since ${reference[0]} --reference-until ${reference[1]}`,
    ...(choice.sensor ? ["--sensor", shellWord(choice.sensor)] : []),
    // A watch takes only intervals that a day is made of.
    ...(DAY % scores.every ? [] : [`--every ${scores.every}s`]),
    `--url ${shellWord(base.href.slice(0, -1))}`,
  ];
  return {
    state: latest.alarm ? "changed" : "healthy",
    title: latest.alarm ? "Differs from the reference" : "Like the reference",
    facts: [
      `at ${moment(latest.start)}`,
      scoreText(latest.score),
      `${count(alarms)} of ${counted(known.length, "interval")} above it`,
    ],
    causes: latest.alarm ? latest.causes : ["Nothing stands out in the latest interval that has enough rows."],
    command: words.join(" "),
  };
}

function retirement({ retired }) {
  const causes = ["Nothing is expected of it until it sends new rows."];
  return { state: "retired", title: "Retired", facts: [`since ${moment(retired)}`], causes };
}

function unwatched(tab) {
  const where = tab === "overview" ? "the history" : "the overview's history";
  const hint = `Drag over a healthy stretch of ${where} to compare the rest with it.`;
  return { state: "none", title: "Not watched", causes: [hint] };
}

export function showState(stream, judged, tab, sensors) {
  const tried = judged.own && tab === "overview" && byReference(stream, judged);
  const chosen = sensors.find(({ sensor }) => sensor === choice.sensor);
  // A reference that is tried on the page never hides an alert.
  const standing = chosen?.retired ? retirement(chosen) : judged.isWatched && byWatch(stream, judged);
  const shown = standing || tried || unwatched(tab);
  const { state, title, facts = [], causes } = shown;
  byId("state").dataset.state = state;
  setText(byId("state-title"), title);
  setText(byId("state-facts"), facts.filter(Boolean).join(" · "));
  const rest = causes.length - MOST_CAUSES;
  const items = [...causes.slice(0, MOST_CAUSES).map(inZone), ...(rest > 0 ? [`and ${count(rest)} more`] : [])];
  reconcile(byId("causes"), [...new Set(items)], String, (text) => html("li", {}, text));
  const aside = tried && `By the stretch picked here: ${tried.title.toLowerCase()}. ${firstCause(tried.causes)}`;
  showText(byId("trial"), standing && aside);
  showOthers(stream, sensors);
  byId("unrefer").hidden = !tried;
  byId("keep").hidden = !tried?.command;
  setText(byId("watch-command"), tried?.command ?? "");
}

byId("unrefer").addEventListener("click", () => choose(NO_REFERENCE));
