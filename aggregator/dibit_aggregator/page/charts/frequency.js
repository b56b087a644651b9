// Frequencies as text and as an axis.

import { isLog } from "../choice.js";
import { fixed, number } from "../format.js";
import { multiples, nearest, roundStep } from "./plot.js";

export const unitOf = (spectrum) => (spectrum.sample_rate ? "Hz" : "cycles per row");

/** To a tenth of a bin or finer, which is about as well as a peak is placed. */
export function bare(spectrum, frequency) {
  const bin = (spectrum.sample_rate ?? 1) / spectrum.segment;
  return fixed(frequency, Math.min(Math.max(Math.ceil(-Math.log10(bin / 5)), 0), 20));
}

export const frequencyText = (spectrum, frequency) => `${bare(spectrum, frequency)} ${unitOf(spectrum)}`;

/** `place(frequency)` is where it goes between `from` and `to`. The bins before `first` have no place. */
export function frequencyAxis(spectrum) {
  const { frequencies } = spectrum;
  // A two-sided spectrum has negative frequencies, which have no logarithm.
  const log = isLog("frequency") && !spectrum.complex;
  const first = log ? 1 : 0;
  const [low, high] = [frequencies[first], frequencies.at(-1)];
  const place = log ? Math.log10 : (frequency) => frequency;
  const ticks = (width) => {
    const decades = log ? multiples(1, Math.floor(place(low)), place(high)) : [];
    const factors = width / decades.length > 130 ? [1, 2, 5] : [1];
    const round = log
      ? decades.flatMap((power) => factors.map((factor) => factor * 10 ** power))
      : multiples(roundStep(((high - low) * 48) / width), low, high);
    const inside = round.filter((each) => each >= low && each <= high);
    const unit = (at) => (spectrum.sample_rate && at === inside.length - 1 ? " Hz" : "");
    return inside.map((each, at) => [place(each), number(each, 6) + unit(at)]);
  };
  return {
    from: place(low),
    to: place(high),
    ticks,
    place,
    /** A curve's pixels, as the two lists that `linePath` takes. */
    pixels: (axes, values) => [
      frequencies.slice(first).map((frequency) => axes.x(place(frequency))),
      values.slice(first).map(axes.y),
    ],
    binAt: (axes, x) => first + nearest(frequencies.slice(first), (frequency) => axes.x(place(frequency)) - x),
    has: (bin) => bin >= first,
  };
}
