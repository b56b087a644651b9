// Fetches what was chosen and hands it to the parts of the page.
//
// - The overview (streams and sensors) is cheap, and tells whether the aggregator answers.
// - The analysis of the chosen stream can take seconds, so its feed has a pace of its own.

import { askForToken, onToken, showConnection } from "./views/access.js";
import { Refused, Unreachable, get, streamPath } from "./api.js";
import { choice, choose, onChoice } from "./choice.js";
import { showComparison } from "./views/comparison.js";
import { byId } from "./dom.js";
import { download } from "./views/downloads.js";
import { showEigenvalues } from "./charts/eigenvalues.js";
import { Feed, chosenRows } from "./feed.js";
import { showFront } from "./lists/front.js";
import { showMatrix } from "./charts/heatmap.js";
import { onPin, pinnedPeriod, showHistory } from "./views/history.js";
import { showMode } from "./views/mode.js";
import { showBanners } from "./views/banners.js";
import { showPair } from "./views/pair.js";
import { showPicker } from "./views/picker.js";
import { Poller } from "./poller.js";
import { chosenWatch, healthyPeriods, ownReference, questions, tabOf } from "./questions.js";
import { showSensors } from "./lists/sensors.js";
import { showSpectrum } from "./views/spectrum.js";
import { showState } from "./views/state.js";
import { showStreams } from "./lists/streams.js";
import { showSummary } from "./views/summary.js";
import { showTrack } from "./views/track.js";
import { onWatchChanged } from "./watches/forms.js";
import { showWatches } from "./watches/list.js";
import { onZone, showLocalTime, showsLocalTime } from "./zone.js";

// A long list of streams is costly to make. It is fetched once in so many milliseconds for each stream, and the
// chosen stream alone in between.
const LONG_LIST = 200;
const REST_PER_STREAM = 10;
// The front view is fetched once in so many milliseconds for each of its sensors, and at least every 10 s.
const REST_PER_SENSOR = 5;
const LONGEST_REST = 10_000;

const overviewPoller = new Poller(pollOverview, LONGEST_REST);
const feed = new Feed(asked, (problem) => {
  if (isDenial(problem)) return lock(problem);
  openAtAlert();
  showAnalysis();
});

let locked = false;
/** Why the overview last failed. */
let outage = null;
/** The overview's answers. */
let listing = null;
let fleet = null;
let listedAt = 0;
/** The stream that the feed is about. */
let followed = null;
/** Whether the page was opened at its front, and has yet to learn of any stream. */
let isArriving = !choice.stream;
/** Whether the stream has just been opened, and its watches have yet to say which sensor to show. */
let isOpening = false;

const current = () => listing?.streams.find(({ stream }) => stream === choice.stream);
const isDenial = (error) => error instanceof Refused && [401, 403].includes(error.status);

function asked() {
  return current() ? questions(current(), feed, pinnedPeriod()) : {};
}

/** The {answer, problem} of a question as it stands, or nothing while it is on its way. */
const exact = (name) => feed.exact(name, asked()[name]);
/** The latest {answer, problem} if it is of the chosen rows, though it may be a step behind in other ways. */
const recent = (name) => (feed.latest(name).rows === chosenRows() ? feed.latest(name) : {});

function whyBlank({ answer, problem }, empty) {
  if (answer) return empty;
  return problem ? "No estimate" : "Loading…";
}

const isYoung = (milliseconds) => !outage && performance.now() < listedAt + milliseconds;

async function freshListing(signal) {
  const { length } = listing?.streams ?? [];
  const chosen = current();
  if (chosen && length > LONG_LIST && isYoung(length * REST_PER_STREAM)) {
    const held = listing;
    const news = await get(streamPath(chosen.stream), { signal }).catch(unlessDeleted);
    if (news?.created === chosen.created) {
      return { ...held, streams: held.streams.map((each) => (each === chosen ? { ...each, ...news } : each)) };
    }
  }
  const isAtFront = !choice.stream && listing?.sensors;
  if (isAtFront && isYoung(Math.min(listing.sensors.length * REST_PER_SENSOR, LONGEST_REST))) return listing;
  const whole = await get(choice.stream ? "streams" : "overview", { signal });
  listedAt = performance.now();
  return whole;
}

async function pollOverview(signal) {
  try {
    const state = current()?.state;
    listing = await freshListing(signal);
    const recovered = outage;
    outage = null;
    if (isArriving && listing.streams.length) arrive();
    if (!follow() && (recovered || state !== current()?.state)) {
      feed.hurry();
      showAnalysis();
    }
    const stream = followed;
    const sensors = current() && (await get(streamPath(choice.stream, "sensors"), { signal }).catch(unlessDeleted));
    if (stream === followed) fleet = sensors ?? null;
  } catch (error) {
    if (isDenial(error)) return lock(error);
    if (!(error instanceof Refused || error instanceof Unreachable)) throw error;
    outage = error;
  }
  showOverview();
}

/** With a single stream and no watch, the front view would have nothing to say. */
function arrive() {
  const [first, ...others] = listing.streams;
  isArriving = false;
  if (!choice.stream && !others.length && !first.state) choose({ stream: first.stream }, { replace: true });
}

/** An alert on one sensor opens that sensor's charts, unless the link has chosen its rows. */
function openAtAlert() {
  const stream = current();
  const { answer } = feed.latest("watches");
  if (!isOpening || !stream || (stream.state && !answer)) return;
  isOpening = false;
  const { sensor, state } = chosenWatch(stream, answer)?.subject ?? {};
  const hasChosen = choice.sensor || choice.all || choice.since || choice.until || ownReference();
  const hasAlert = ["changed", "silent"].includes(state);
  if (sensor && hasAlert && stream.sensors > 1 && !hasChosen) choose({ sensor }, { replace: true });
}

function unlessDeleted(error) {
  if (error.status !== 404) throw error;
}

/** Turn the feed to the chosen stream. Returns whether that was another. */
function follow() {
  const stream = current();
  // A stream that was deleted and made again is another stream.
  const identity = stream ? JSON.stringify([stream.stream, stream.created]) : null;
  if (identity === followed) return false;
  followed = identity;
  isOpening = true;
  fleet = null;
  feed.turnTo(stream?.stream ?? null);
  showAnalysis();
  return true;
}

function forgetAll() {
  isArriving = !choice.stream;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  listing = null;
  outage = null;
  follow();
}

function lock(refusal) {
  locked = true;
  forgetAll();
  overviewPoller.stop();
  askForToken(refusal);
  showOverview();
}

/** The reference in force, and how the window's intervals compare with it. */
function judgement(stream) {
  const own = ownReference();
  const watches = feed.latest("watches").answer;
  const watched = chosenWatch(stream, watches);
  const { answer: scores, problem } = exact("scores");
  const alerts = exact("alerts").answer?.alerts ?? [];
  const erasures = exact("erasures").answer?.erasures ?? [];
  const concerns = (shown) => ({ sensor }) => !shown || !sensor || sensor === shown;
  return {
    own: Boolean(own),
    reference: own ?? watched?.watch.reference,
    ...(watched && !own ? healthyPeriods(watched) : { periods: own ? [own] : [], accepted: [] }),
    watched,
    // The stream's watches may all be for other sensors than the one on show.
    isWatched: Boolean(stream.state && (watched || !watches || !choice.sensor)),
    now: listing.now,
    scores,
    problem,
    // A reference is bound to resemble itself.
    intervals: (scores?.intervals ?? []).filter(({ start, stop }) => !own || stop <= own[0] || start >= own[1]),
    alerts: alerts.filter(concerns(watched?.subject.sensor ?? choice.sensor)),
    erasures: erasures.filter(concerns(choice.sensor)),
  };
}

function showOverview() {
  const stream = current();
  const tab = tabOf(stream);
  const parts = ["estimate", tab === "spectrum" ? "peaks" : "history"].map(recent);
  const problem = parts.find((part) => part.problem)?.problem;
  showConnection({ locked, outage, heard: listing?.now });
  if (choice.stream || !listing) document.title = stream ? `${stream.stream} · dibit` : "dibit";
  document.body.classList.toggle("stale", Boolean(outage) || problem instanceof Unreachable);
  byId("empty").hidden = listing?.streams.length !== 0;
  byId("app").hidden = !listing?.streams.length || !choice.stream;
  byId("gone").hidden = Boolean(stream);
  byId("stream").hidden = !stream;
  showStreams(listing);
  showFront(!choice.stream && listing?.sensors ? listing : null);
  showSensors(stream, fleet, exact("peers"));
  if (!stream) return;
  const estimate = feed.latest("estimate").answer;
  const judged = judgement(stream);
  const answers = [...parts.map(({ answer }) => answer), judged.own && judged.scores];
  const watches = exact("watches").answer?.watches ?? [];
  const warnings = answers.flatMap((answer) => answer?.warnings ?? []);
  byId("tabs").hidden = !stream.segment;
  byId("stream").dataset.tab = tab;
  for (const button of byId("tabs").children) button.setAttribute("aria-pressed", button.value === tab);
  showSummary(stream, fleet?.sensors, estimate);
  showState(stream, judged, tab, fleet?.sensors ?? []);
  showWatches(stream, watches, judged, listing.access);
  showPicker(stream, fleet?.sensors, estimate?.span);
  // During an outage, its banner says all there is to say.
  const { erasures } = judged;
  showBanners({ stream, tab, fleet, estimate, warnings, watches, erasures, problem: outage ? null : problem });
}

function showSpectra() {
  const peaks = feed.latest("peaks");
  const spectrum = peaks.answer?.n && !recent("estimate").problem ? peaks.answer : null;
  const blank = whyBlank(recent("estimate").problem ? recent("estimate") : peaks, "No whole segment");
  showSpectrum(spectrum, blank);
  showMode(spectrum, blank);
  showTrack(spectrum, recent("track"), blank);
  showPair(spectrum, exact("pair"), blank);
}

function showAnalysis() {
  showOverview();
  const stream = current();
  const held = feed.latest("estimate");
  const estimate = held.answer?.n ? held.answer : null;
  const blank = whyBlank(held, "No rows");
  const busy = held.rows !== chosenRows();
  let history = held;
  if (estimate) history = busy ? feed.latest("history") : recent("history");
  const judged = stream ? judgement(stream) : { intervals: [], alerts: [], erasures: [] };
  byId("stream").setAttribute("aria-busy", busy);
  for (const button of byId("view").children) button.setAttribute("aria-pressed", button.value === choice.view);
  byId("csv").disabled = byId("npy").disabled = busy || !estimate;
  showMatrix(estimate, blank);
  showEigenvalues(estimate, held.question?.standardized, blank);
  showHistory(estimate && history.answer, estimate, judged, whyBlank(history, "No rows"));
  showComparison(estimate && judged.reference, exact("reference"), exact("compared"));
  showSpectra();
}

let chosenStream = choice.stream;
onChoice(() => {
  const hasMoved = choice.stream !== chosenStream;
  chosenStream = choice.stream;
  if (!follow()) feed.hurry();
  if (hasMoved && choice.stream) scrollTo(0, 0);
  if (hasMoved && !locked) overviewPoller.restart();
  showAnalysis();
});
onWatchChanged(() => {
  listedAt = -Infinity;
  if (!locked) overviewPoller.restart();
  feed.hurry();
});
onZone(showAnalysis);
byId("zone").value = showsLocalTime() ? "local" : "utc";
byId("zone").addEventListener("change", ({ target }) => showLocalTime(target.value === "local"));
onPin(() => {
  if (!asked().compared) return;
  feed.hurry();
  showAnalysis();
});
onToken(() => {
  locked = false;
  forgetAll();
  showOverview();
  overviewPoller.restart();
});
for (const [group, name] of [["view", "view"], ["tabs", "tab"]]) {
  for (const button of byId(group).children) button.addEventListener("click", () => choose({ [name]: button.value }));
}
for (const format of ["csv", "npy"]) {
  byId(format).addEventListener("click", () => download(feed.latest("estimate").answer, choice.view, format));
}
overviewPoller.restart();
