// Repeats a task. Runs never overlap, a slow one earns a long rest, and a hidden tab starts none.

const SHORTEST_REST = 1000;
// Resting four times as long as a run took leaves the aggregator free for sensors four fifths of the time.
const REST_PER_WORK = 4;

export class Poller {
  #task;
  #longestRest;
  #timer;
  #run = null;
  #due = false;

  /** `task` is given a signal, which is aborted once its result is no longer wanted. */
  constructor(task, longestRest) {
    this.#task = task;
    this.#longestRest = longestRest;
    document.addEventListener("visibilitychange", () => this.#due && this.#poll());
  }

  /** Drop whatever is under way and run now. */
  restart() {
    this.stop();
    this.#poll();
  }

  stop() {
    this.#run?.abort();
    this.#due = false;
    clearTimeout(this.#timer);
  }

  async #poll() {
    this.#due = document.hidden;
    if (this.#due) return;
    this.#run = new AbortController();
    const { signal } = this.#run;
    const began = performance.now();
    try {
      await this.#task(signal);
    } catch (error) {
      if (!signal.aborted) reportError(error);
    }
    if (signal.aborted) return;
    const rest = Math.max(REST_PER_WORK * (performance.now() - began), SHORTEST_REST);
    this.#timer = setTimeout(() => this.#poll(), Math.min(rest, this.#longestRest));
  }
}
