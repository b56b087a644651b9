// Picking a stretch of a plot's points: by dragging over them, or by marking one end and then the other.

// A press that moves fewer pixels than this is a click.
const DRAG = 8;

export class Brush {
  /** The two points at the ends of what is being picked. Only the first is set while its other end is awaited. */
  ends = [];

  /** `locate(x)` gives the point at a position or null, `changed()` redraws, and `picked(ends)` takes the result. */
  constructor(node, { locate, changed, picked }) {
    this.changed = changed;
    this.picked = picked;
    let press = null;
    let dragged = false;
    const pointAt = ({ clientX }) => locate(clientX - node.getBoundingClientRect().left);
    node.addEventListener("pointerdown", (event) => {
      const point = event.button === 0 && pointAt(event);
      press = point ? { x: event.clientX, point } : null;
      dragged = false;
      if (press) node.setPointerCapture(event.pointerId);
    });
    node.addEventListener("pointermove", (event) => {
      dragged ||= Boolean(press) && Math.abs(event.clientX - press.x) >= DRAG;
      if (!press || !dragged) return;
      this.ends = [press.point, pointAt(event) ?? press.point];
      changed();
    });
    node.addEventListener("pointerup", () => {
      if (press && dragged) this.#finish(this.ends);
      press = null;
    });
    const cancel = () => {
      press = null;
      this.ends = [];
      changed();
    };
    // A finger that scrolls the page on its way to the other end leaves the first one marked.
    node.addEventListener("pointercancel", () => {
      if (dragged) cancel();
      else press = null;
    });
    node.addEventListener("keydown", ({ key }) => key === "Escape" && cancel());
    // The click that ends a drag pins nothing.
    node.parentNode.addEventListener("click", (event) => dragged && event.preventDefault(), { capture: true });
  }

  mark(point) {
    if (this.ends.length) return this.#finish([this.ends[0], point]);
    this.ends = [point];
    this.changed();
  }

  #finish(ends) {
    this.ends = [];
    this.picked(ends);
  }
}
