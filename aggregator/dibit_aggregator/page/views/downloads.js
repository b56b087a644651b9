// The matrix on show as a file, made from the very numbers that were drawn.

import { html } from "../dom.js";

/** A spreadsheet would run a cell that begins like a formula, so it gets an apostrophe in front. */
const spreadsheetText = (name) => (/^\s*[=+\-@]/.test(name) ? `'${name}` : name);

// Always quoted, as a spreadsheet that splits at semicolons would find a new cell inside a bare name.
const quoted = (text) => `"${text.replaceAll('"', '""')}"`;

function csv(matrix, channels) {
  const names = channels.map((name) => quoted(spreadsheetText(name)));
  const rows = matrix.map((values, row) => [names[row], ...values.map((value) => value ?? '""')]);
  return new Blob([['""', ...names], ...rows].map((cells) => `${cells.join(",")}\n`), { type: "text/csv" });
}

/** Version 1.0 of NumPy's format, with NaN where a value is undefined. */
function npy(matrix) {
  const size = matrix.length;
  const magic = [0x93, ...new TextEncoder().encode("NUMPY"), 1, 0];
  // The numbers start at a multiple of 64 bytes, and this leaves room for any shape.
  const length = 128 - magic.length - 2;
  const header = `{'descr': '<f8', 'fortran_order': False, 'shape': (${size}, ${size}), }`.padEnd(length - 1);
  const numbers = new DataView(new ArrayBuffer(8 * size * size));
  matrix.forEach((values, row) =>
    values.forEach((value, column) => numbers.setFloat64(8 * (row * size + column), value ?? NaN, true)),
  );
  return new Blob([Uint8Array.of(...magic, length, 0), `${header}\n`, numbers], { type: "application/octet-stream" });
}

/** `format` is csv or npy, and `view` names the estimate's matrix. */
export function download(estimate, view, format) {
  const href = URL.createObjectURL({ csv, npy }[format](estimate[view], estimate.channels));
  html("a", { href, download: `${estimate.stream}-${view}.${format}` }).click();
  // Nothing tells when the browser has read the file.
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
