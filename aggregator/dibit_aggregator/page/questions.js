// What to ask the routes about a stream, given the choice and the answers so far.

import { choice, rowQuery } from "./choice.js";
import { chosenRows } from "./feed.js";
import { worstFirst } from "./lists/standing.js";

const MOST_PEAKS = 12;
// Every point of a history takes a decomposition, so wider streams get half as many points.
const MOST_CHANNELS_IN_DETAIL = 64;
const FEWEST_PEERS = 5;
// Comparing peers reads every sensor, so it isn't done for each frame that arrives.
const PEERS_REST_MS = 15_000;
// The aggregator keeps its watches up to date by itself. Asking it to would visit every sensor at every poll.
const AS_JUDGED = ["catch_up", false];
const EXTRAS = [["include", "correlation"], ["include", "components"], ["components", 0]];

export const tabOf = (stream) => (stream?.segment ? choice.tab : "overview");
const sensorQuery = (sensor) => (sensor ? [["sensor", sensor]] : []);
const windowQuery = () => rowQuery().filter(([name]) => name !== "sensor");
const between = ([since, until]) => [["since", since], ["until", until]];

/** The watch that has most to say about the chosen rows, and its subject: the stream, or one sensor. */
export function chosenWatch(stream, watches) {
  const pairs = (stream.state ? (watches?.watches ?? []) : [])
    .flatMap((watch) => watch.subjects.map((subject) => ({ watch, subject })))
    .filter(({ subject }) => !choice.sensor || !subject.sensor || subject.sensor === choice.sensor);
  // A watch's state leaves out its retired sensors.
  const counting = choice.sensor ? pairs : pairs.filter(({ watch, subject }) => subject.state === watch.state);
  return counting.toSorted((a, b) => worstFirst(a.subject, b.subject))[0] ?? null;
}

/** The periods that a subject is held against: the reference's, and those accepted for it. */
export function healthyPeriods({ watch, subject }) {
  const accepted = watch.accepted.filter(({ sensor }) => !sensor || sensor === subject.sensor);
  return { periods: watch.periods, accepted: accepted.map(({ since, until }) => [since, until]) };
}

/** [since, until] of the reference that was picked on the page, or null. */
export function ownReference() {
  const ends = [choice.reference_since, choice.reference_until];
  return ends.every((end) => end && Math.abs(end) < 1e12) ? ends.map(Number) : null;
}

/** The peak that is picked: the one nearest to the chosen frequency, or else the highest. */
export function chosenPeak(spectrum) {
  const merit = (peak) => (Number(choice.mode) ? -Math.abs(peak.frequency - choice.mode) : (peak.level ?? -1e9));
  return spectrum?.peaks.toSorted((a, b) => merit(b) - merit(a))[0] ?? null;
}

export function chosenPair({ channels }) {
  const first = channels.includes(choice.a) ? choice.a : channels[0];
  return [first, channels.includes(choice.b) ? choice.b : (channels.find((name) => name !== first) ?? first)];
}

/** [title, window] of the rows to set beside the reference. Its own rows would dilute the difference. */
function toCompare(reference, points, intervals, pinned) {
  if (pinned) return ["The pinned stretch", between(pinned)];
  const [earliest, latest] = [points[0].span[0], points.at(-1).span[1]];
  const from = (since) => [["since", since], ...(choice.until ? [["until", choice.until]] : [])];
  const known = intervals.filter(({ score }) => score !== null);
  const onset = known[known.findLastIndex(({ alarm }) => !alarm) + 1]?.start;
  if (onset > earliest && onset >= reference[1]) return ["Since it changed", from(onset)];
  if (earliest < reference[1] && latest > reference[1]) return ["After the reference", from(reference[1])];
  if (earliest < reference[0] && latest > reference[0]) {
    return ["Before the reference", between([earliest, reference[0]])];
  }
  return ["The window", windowQuery()];
}

function aboutChanges(stream, feed, ask, pinned) {
  const most = stream.channels.length <= MOST_CHANNELS_IN_DETAIL ? 120 : 60;
  const history = ask("history", [...rowQuery(), ["points", most]]);
  const points = feed.exact("history", history).answer?.points;
  const own = ownReference();
  const watched = chosenWatch(stream, feed.latest("watches").answer);
  const reference = own ?? watched?.watch.reference;
  if (!points?.length || !reference) return { history };

  // Left to itself, the route would judge only what follows the reference.
  const start = choice.last || choice.since ? [] : [["since", Math.floor(points[0].span[0])]];
  const scores = own
    ? ask("changes", [...rowQuery(), ...start, ["reference_since", own[0]], ["reference_until", own[1]]])
    : ask(`watches/${encodeURIComponent(watched.watch.name)}/scores`, [
        ...windowQuery(),
        ...sensorQuery(watched.subject.sensor),
        AS_JUDGED,
      ]);
  const judged = feed.exact("scores", scores);
  if (!judged.question) return { history, scores };

  const sensor = (!own && watched.subject.sensor) || choice.sensor;
  const matrix = (title, window) => ({
    ...ask("estimate", [...window, ...sensorQuery(sensor), ["include", "correlation"]]),
    title: sensor ? `${title}, from ${sensor}` : title,
  });
  const compared = matrix(...toCompare(reference, points, judged.answer?.intervals ?? [], pinned));
  // The rows between a reference's periods need not be healthy.
  const periods = own ? [own] : watched.watch.periods;
  const [longest] = periods.toSorted((a, b) => b[1] - b[0] - (a[1] - a[0]));
  const title = periods.length > 1 ? "The reference's longest period" : "The reference";
  return { history, scores, reference: matrix(title, between(longest)), compared };
}

function aboutSpectra(feed, ask) {
  const peaks = ask("spectrum/peaks", [...rowQuery(), ["count", MOST_PEAKS]]);
  const spectrum = feed.exact("peaks", peaks).answer;
  if (!spectrum?.n) return { peaks };
  const peak = chosenPeak(spectrum);
  const [a, b] = chosenPair(spectrum);
  return {
    peaks,
    track: peak && ask("spectrum/track", [...rowQuery(), ["near", peak.frequency]]),
    pair: a !== b && ask("spectrum/pair", [...rowQuery(), ["a", a], ["b", b]]),
  };
}

/** Over all time, a recent step in a mean would read as a variance. So an alert stands in for a window. */
function aboutPeers(feed, alerts) {
  const peers = { part: "peers", query: windowQuery(), basis: Math.floor(performance.now() / PEERS_REST_MS) };
  if (peers.query.length || !alerts) return peers;
  const { question, answer } = feed.exact("alerts", alerts);
  if (!question) return null;
  const firing = (answer?.alerts ?? []).filter(({ state, kind }) => state === "firing" && kind === "changed");
  if (!firing.length) return peers;
  return { ...peers, query: [["since", Math.max(...firing.map(({ started }) => started))]], isSinceAlert: true };
}

let edition = { answer: undefined, text: undefined, number: 0 };

/** A number that changes when the watches' answer does, which is long where a thousand sensors are judged. */
function editionOf(answer) {
  if (answer !== edition.answer) {
    const text = JSON.stringify(answer);
    edition = { answer, text, number: edition.number + (text === edition.text ? 0 : 1) };
  }
  return edition.number;
}

/** `pinned` is the period of the history's point that is pinned, if any. */
export function questions(stream, feed, pinned) {
  const { rows, answer: estimate } = feed.latest("estimate");
  // With nothing new, only a moving window or an array's wait can change an answer.
  const moving = (choice.last && !choice.until) || estimate?.waiting_rows;
  const asker = (...more) => {
    const news = [stream.bytes, stream.last_contact, stream.erased_rows, stream.former_names];
    const basis = moving ? null : JSON.stringify([...news, ...more]);
    return (part, query) => ({ part, query, basis });
  };
  const standardized = choice.view === "correlation";
  const first = {
    estimate: { ...asker()("estimate", [...rowQuery(), ...EXTRAS, ["standardize", standardized]]), standardized },
    watches: stream.state && { part: "watches", query: [AS_JUDGED], basis: null },
    erasures: stream.erased_rows > 0 && { part: "erasures", query: [], basis: stream.erased_rows },
  };
  // A window that the estimate's route refuses, the others would refuse too.
  if (!estimate || rows !== chosenRows()) return first;
  const ask = asker(estimate.n, editionOf(feed.latest("watches").answer));
  const rest = tabOf(stream) === "spectrum" ? aboutSpectra(feed, ask) : aboutChanges(stream, feed, ask, pinned);
  const hasPeers = stream.kind === "pooled" && stream.sensors >= FEWEST_PEERS;
  const alerts = stream.state && ask("alerts", [...windowQuery(), AS_JUDGED]);
  return { ...first, ...rest, alerts, peers: hasPeers && aboutPeers(feed, alerts) };
}
