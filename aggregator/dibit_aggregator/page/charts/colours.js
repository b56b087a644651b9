// The diverging scale. Blue against orange-red stays apart under every common colour blindness, and
// lightness alone tells the size: zero is nearest to the background in both themes.

const LIGHT = ["#17457f", "#3d84bf", "#9ec7e2", "#f3f3f2", "#f5b592", "#d9663f", "#96261a"];
const DARK = ["#a9d8ff", "#4f9bd9", "#2c5a86", "#252930", "#83452c", "#d9773f", "#ffc490"];
// Odd, so that zero has a shade of its own.
export const SHADES = 255;

export const darkTheme = matchMedia("(prefers-color-scheme: dark)");

function blend(stops) {
  const parts = stops.map((stop) => [1, 3, 5].map((at) => parseInt(stop.slice(at, at + 2), 16)));
  return Array.from({ length: SHADES }, (_, shade) => {
    const place = (shade / (SHADES - 1)) * (parts.length - 1);
    const below = Math.min(Math.floor(place), parts.length - 2);
    const mixed = parts[below].map((part, index) => part + (parts[below + 1][index] - part) * (place - below));
    return Uint8ClampedArray.of(...mixed, 255);
  });
}

const palettes = { light: blend(LIGHT), dark: blend(DARK) };

/** RGBA for each shade, from the most negative to the most positive. */
export const palette = () => palettes[darkTheme.matches ? "dark" : "light"];

export const inkOn = ([red, green, blue]) => (0.3 * red + 0.59 * green + 0.11 * blue > 132 ? "#10141a" : "#fff");

/** Maps the values of some matrices to shades, and places from −1 to 1 on the legend back to values. */
export function colourScale(matrices, { limit, log, knee }) {
  let largest = limit ?? 0;
  let leastVariance = Infinity;
  for (const matrix of matrices) {
    matrix.forEach((row, index) => {
      if (row[index] > 0) leastVariance = Math.min(leastVariance, row[index]);
      for (const value of row) largest = Math.max(largest, Math.abs(value));
    });
  }
  largest ||= 1;
  // Linear below this, so that the logarithmic scale passes through zero and still shows the least channel.
  knee ??= Math.min(leastVariance, largest) / 10;
  const reach = Math.asinh(largest / knee);
  const place = (value) => (log ? Math.asinh(value / knee) / reach : value / largest);
  return {
    knee,
    shade: (value) => Math.round((((place(value) || 0) + 1) / 2) * (SHADES - 1)),
    valueAt: (at) => (log ? knee * Math.sinh(at * reach) : at * largest),
  };
}
