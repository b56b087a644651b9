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
import { showMatrix } from "./charts/heatmap.js";
import { onPin, pinnedPeriod, showHistory } from "./views/history.js";
import { showMode } from "./views/mode.js";
import { showBanners } from "./views/banners.js";
import { showPair } from "./views/pair.js";
import { showPicker } from "./views/picker.js";
import { Poller } from "./poller.js";
import { chosenWatch, ownReference, questions, tabOf } from "./questions.js";
import { showSensors } from "./views/sensors.js";
import { showSpectrum } from "./views/spectrum.js";
import { showState } from "./views/state.js";
import { showStreams } from "./views/streams.js";
import { showSummary } from "./views/summary.js";
import { showTrack } from "./views/track.js";

// A long list of streams is costly to make. It is fetched once in so many milliseconds for each stream, and the
// chosen stream alone in between.
const LONG_LIST = 200;
const REST_PER_STREAM = 10;

const overviewPoller = new Poller(pollOverview, 10_000);
const feed = new Feed(asked, (problem) => (isDenial(problem) ? lock(problem) : showAnalysis()));

let locked = false;
/** Why the overview last failed. */
let outage = null;
/** The overview's answers. */
let listing = null;
let fleet = null;
let listedAt = 0;
/** The stream that the feed is about. */
let followed = null;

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

async function freshListing(signal) {
  const { length } = listing?.streams ?? [];
  const chosen = current();
  if (chosen && !outage && length > LONG_LIST && performance.now() < listedAt + length * REST_PER_STREAM) {
    const held = listing;
    const news = await get(streamPath(chosen.stream), { signal }).catch(unlessDeleted);
    if (news?.created === chosen.created) {
      return { ...held, streams: held.streams.map((each) => (each === chosen ? { ...each, ...news } : each)) };
    }
  }
  const whole = await get("streams", { signal });
  listedAt = performance.now();
  return whole;
}

async function pollOverview(signal) {
  try {
    const state = current()?.state;
    listing = await freshListing(signal);
    const recovered = outage;
    outage = null;
    if (!choice.stream && listing.streams.length) choose({ stream: listing.streams[0].stream }, { replace: true });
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
  fleet = null;
  feed.turnTo(stream?.stream ?? null);
  showAnalysis();
  return true;
}

function forgetAll() {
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
  const watched = chosenWatch(stream, feed.latest("watches").answer);
  const { answer: scores, problem } = exact("scores");
  const alerts = exact("alerts").answer?.alerts ?? [];
  return {
    own: Boolean(own),
    reference: own ?? watched?.watch.reference,
    watched,
    scores,
    problem,
    // A reference is bound to resemble itself.
    intervals: (scores?.intervals ?? []).filter(({ start, stop }) => !own || stop <= own[0] || start >= own[1]),
    alerts: alerts.filter(({ sensor }) => !choice.sensor || !sensor || sensor === choice.sensor),
  };
}

function showOverview() {
  const stream = current();
  const tab = tabOf(stream);
  const parts = ["estimate", tab === "spectrum" ? "peaks" : "history"].map(recent);
  const problem = parts.find((part) => part.problem)?.problem;
  showConnection({ locked, outage, heard: listing?.now });
  document.title = stream ? `${stream.stream} · dibit` : "dibit";
  document.body.classList.toggle("stale", Boolean(outage) || problem instanceof Unreachable);
  byId("empty").hidden = listing?.streams.length !== 0;
  byId("app").hidden = !listing?.streams.length;
  byId("gone").hidden = Boolean(stream);
  byId("stream").hidden = !stream;
  showStreams(listing);
  showSensors(fleet);
  if (!stream) return;
  const estimate = feed.latest("estimate").answer;
  const judged = judgement(stream);
  const answers = [...parts.map(({ answer }) => answer), judged.scores];
  const warnings = answers.flatMap((answer) => answer?.warnings ?? []);
  byId("tabs").hidden = !stream.segment;
  byId("stream").dataset.tab = tab;
  for (const button of byId("tabs").children) button.setAttribute("aria-pressed", button.value === tab);
  showSummary(stream, fleet?.sensors, estimate);
  showState(stream, judged, tab);
  showPicker(stream, fleet?.sensors, estimate?.span);
  // During an outage, its banner says all there is to say.
  showBanners({ stream, tab, fleet, estimate, warnings, problem: outage ? null : problem });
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
  const judged = stream ? judgement(stream) : { intervals: [], alerts: [] };
  byId("stream").setAttribute("aria-busy", busy);
  for (const button of byId("view").children) button.setAttribute("aria-pressed", button.value === choice.view);
  byId("csv").disabled = byId("npy").disabled = busy || !estimate;
  showMatrix(estimate, blank);
  showEigenvalues(estimate, held.question?.standardized, blank);
  showHistory(estimate && history.answer, estimate, judged, whyBlank(history, "No rows"));
  showComparison(estimate && judged.reference, exact("reference"), exact("compared"));
  showSpectra();
}

onChoice(() => {
  if (!follow()) feed.hurry();
  else if (!locked) overviewPoller.restart();
  showAnalysis();
});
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
