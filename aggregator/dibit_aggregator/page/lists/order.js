// Keeps a list's rows in their places while somebody is about to pick one. What the rows say stays live.

// After the last move, touch or key. A mouse that is left lying must not freeze a screen on a wall.
const HOLD_MS = 10_000;

export class SteadyOrder {
  #shown = [];
  #heldUntil = 0;
  #keyOf;

  constructor(node, keyOf) {
    this.#keyOf = keyOf;
    for (const kind of ["pointermove", "pointerdown", "wheel", "keydown", "focusin"]) {
      node.addEventListener(kind, () => (this.#heldUntil = performance.now() + HOLD_MS), { passive: true });
    }
    // A finger leaves whenever it lifts, and may be on its way to a row.
    node.addEventListener("pointerleave", ({ pointerType }) => pointerType === "mouse" && this.release());
  }

  get isHeld() {
    return performance.now() < this.#heldUntil;
  }

  release() {
    this.#heldUntil = 0;
  }

  /** The sorted items, unless the list is held: then those that it had keep their order, and new ones follow. */
  arrange(sorted) {
    let items = sorted;
    if (this.isHeld) {
      const places = new Map(this.#shown.map((item, place) => [this.#keyOf(item), place]));
      const placeOf = (item) => places.get(this.#keyOf(item)) ?? places.size;
      items = sorted.toSorted((a, b) => placeOf(a) - placeOf(b));
    }
    this.#shown = items;
    return items;
  }
}
