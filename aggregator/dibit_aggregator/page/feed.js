// Keeps the answers to a stream's questions up to date, asking one at a time.
//
// - A question is asked again only if it has changed or failed, or if what its answer rests on has.
// - A request that a change of choice has made needless is aborted, and its answer is never shown.
// - An answer stays until the next replaces it. `rows` tells whether it is still of the chosen rows.

import { PATIENCE, Refused, Unreachable, get, streamPath } from "./api.js";
import { rowQuery } from "./choice.js";
import { Poller } from "./poller.js";

export const chosenRows = () => JSON.stringify(rowQuery());
const keyOf = (question) => JSON.stringify([question.part, question.query]);

export class Feed {
  #stream = null;
  #held = new Map();
  #poller = new Poller((signal) => this.#refresh(signal), 120_000);
  /** The [name, question] that is being asked. */
  #asking = null;
  #questions;
  #changed;

  /**
   * `questions()` gives, by name and in order, each {part, query, basis} or null. They may depend on earlier
   * answers. A `basis` of null is never up to date. `changed(problem)` is called after each request.
   * A question's other fields are kept with its answer.
   */
  constructor(questions, changed) {
    this.#questions = questions;
    this.#changed = changed;
  }

  /** The latest {question, rows, answer, problem} of that name, whatever it was asked for. */
  latest(name) {
    return this.#held.get(name) ?? {};
  }

  /** The same, but only if it is of the question as it stands. */
  exact(name, question) {
    const held = this.latest(name);
    return question && held.question && keyOf(held.question) === keyOf(question) ? held : {};
  }

  /** Forget everything, and turn to the stream of that name, if any. */
  turnTo(stream) {
    this.#stream = stream;
    this.#held.clear();
    this.#asking = null;
    this.hurry();
  }

  /** Ask at once whatever is due. A request that is still wanted goes on, and the rest follow it. */
  hurry() {
    const [name, question] = this.#asking ?? [];
    const wanted = this.#questions()[name];
    if (wanted && keyOf(wanted) === keyOf(question)) return;
    this.#asking = null;
    if (this.#stream === null) this.#poller.stop();
    else this.#poller.restart();
  }

  /** What has no answer yet comes first, as somebody is waiting for it. */
  #next(asked) {
    const open = Object.entries(this.#questions()).filter(([, question]) => question);
    const isNew = ([name, question]) => !this.exact(name, question).question;
    const isDue = ([name, { basis }]) => {
      const held = this.latest(name);
      return !asked.has(name) && (held.problem || basis === null || basis !== held.question.basis);
    };
    return open.find(isNew) ?? open.find(isDue);
  }

  async #refresh(signal) {
    const asked = new Set();
    while (!signal.aborted) {
      const next = this.#next(asked);
      if (!next) return;
      const [name, question] = next;
      const entry = { question, rows: chosenRows() };
      asked.add(name);
      this.#asking = next;
      try {
        const path = streamPath(this.#stream, question.part);
        entry.answer = await get(path, { query: question.query, signal, patience: PATIENCE });
      } catch (error) {
        if (!(error instanceof Refused || error instanceof Unreachable)) throw error;
        entry.problem = error;
        // Stale numbers may stay, but not those of another question.
        if (error instanceof Unreachable) entry.answer = this.exact(name, question).answer;
      }
      this.#asking = null;
      this.#held.set(name, entry);
      this.#changed(entry.problem);
    }
  }
}
