// Pointing at a place in a grid. A mouse points while it hovers; a click, a tap or a key pins the place.

import { byId } from "../dom.js";

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const PAGE = 10;
const MOVES = {
  ArrowUp: [-1, 0],
  ArrowDown: [1, 0],
  ArrowLeft: [0, -1],
  ArrowRight: [0, 1],
  PageUp: [-PAGE, -PAGE],
  PageDown: [PAGE, PAGE],
  Home: [-Infinity, -Infinity],
  End: [Infinity, Infinity],
};

export class Pointer {
  /** A place is [row, column]. */
  pinned = null;
  hovered = null;

  /**
   * `size()` gives the grid's [rows, columns], `locate(x, y)` the place at a position in the node or null,
   * and `changed(byKey)` redraws. After a key, `readout` is read out to those who use a screen reader.
   * Several nodes that show the same grid share one place.
   */
  constructor(nodes, options) {
    this.size = options.size;
    for (const node of [nodes].flat()) this.#listen(node, options);
  }

  #listen(node, { size, locate, changed, readout }) {
    const placeOf = (event) => {
      const box = node.getBoundingClientRect();
      return size()[1] ? locate(event.clientX - box.left, event.clientY - box.top) : null;
    };
    const hover = (place) => {
      if (String(place) === String(this.hovered)) return;
      this.hovered = place;
      changed(false);
    };
    node.addEventListener("pointermove", (event) => event.pointerType === "touch" || hover(placeOf(event)));
    node.addEventListener("pointerleave", () => hover(null));
    node.addEventListener("click", (event) => {
      if (event.defaultPrevented) return;
      const place = placeOf(event);
      this.pinned = String(place) === String(this.pinned) ? null : place;
      changed(false);
    });
    node.addEventListener("keydown", (event) => {
      if (event.altKey || event.ctrlKey || event.metaKey || !this.#press(event)) return;
      event.preventDefault();
      changed(true);
      byId("spoken").textContent = readout.innerText;
    });
  }

  get place() {
    const place = this.hovered ?? this.pinned;
    return place?.every((at, axis) => at < this.size()[axis]) ? place : null;
  }

  clear() {
    this.pinned = this.hovered = null;
  }

  #press({ key, shiftKey }) {
    if (key === "Escape") {
      this.clear();
      return true;
    }
    if (!(key in MOVES) || !this.size()[1]) return false;
    const from = this.place;
    // The first arrow enters the grid at its first place.
    const entering = !from && key.startsWith("Arrow");
    const step = shiftKey ? PAGE : 1;
    const stride = entering ? 0 : step;
    const wanted = MOVES[key].map((move, axis) => (from?.[axis] ?? 0) + stride * move);
    this.pinned = this.size().map((size, axis) => clamp(wanted[axis], 0, size - 1));
    this.hovered = null;
    return true;
  }
}
