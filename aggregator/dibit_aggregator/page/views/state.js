// How the stream is doing, in a word and its causes: by its watches, or by a reference picked on the page.

import { base } from "../api.js";
import { NO_REFERENCE, choice, choose } from "../choice.js";
import { byId, html, reconcile, setText, showText } from "../dom.js";
import { count, counted, duration, firstCause, moment, number, shellWord } from "../format.js";

export const STATE_NAMES = {
  changed: "Changed",
  silent: "Silent",
  pending: "Changing",
  unknown: "Unknown",
  healthy: "Healthy",
};
const MOST_CAUSES = 3;
const DAY = 86400;

const scoreText = (score) => score !== null && `score ${number(score, score < 10 ? 2 : 3)}, where 1 is the limit`;

/** The stream's state is its gravest watch's. A chosen sensor that is judged by itself has its own. */
function byWatch(stream, { watched, alerts }) {
  const { state, score, causes } = choice.sensor && watched?.subject.sensor ? watched.subject : stream;
  const firing = alerts.find((alert) => alert.state === "firing" && alert.kind === state);
  const judgedUntil = watched?.subject.stop;
  return {
    state,
    title: STATE_NAMES[state],
    facts: [
      firing ? `since ${moment(firing.started)}` : judgedUntil && `as of ${moment(judgedUntil)}`,
      state === "pending" && "no alert yet",
      scoreText(score),
      watched && `judged every ${duration(watched.watch.every).replace(".0 ", " ")}`,
    ],
    causes: causes.length ? causes : ["The latest interval is like the reference."],
  };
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

function unwatched(tab) {
  const where = tab === "overview" ? "the history" : "the overview's history";
  const hint = `Drag over a healthy stretch of ${where} to compare the rest with it.`;
  return { state: "none", title: "Not watched", causes: [hint] };
}

export function showState(stream, judged, tab) {
  const tried = judged.own && tab === "overview" && byReference(stream, judged);
  // A reference that is tried on the page never hides an alert.
  const shown = stream.state ? byWatch(stream, judged) : tried || unwatched(tab);
  const { state, title, facts = [], causes } = shown;
  byId("state").dataset.state = state;
  setText(byId("state-title"), title);
  setText(byId("state-facts"), facts.filter(Boolean).join(" · "));
  const rest = causes.length - MOST_CAUSES;
  const items = [...causes.slice(0, MOST_CAUSES), ...(rest > 0 ? [`and ${count(rest)} more`] : [])];
  reconcile(byId("causes"), [...new Set(items)], String, (text) => html("li", {}, text));
  const aside = tried && `By the stretch picked here: ${tried.title.toLowerCase()}. ${firstCause(tried.causes)}`;
  showText(byId("trial"), stream.state && aside);
  byId("unrefer").hidden = !tried;
  byId("keep").hidden = !tried?.command;
  setText(byId("watch-command"), tried?.command ?? "");
}

byId("unrefer").addEventListener("click", () => choose(NO_REFERENCE));
