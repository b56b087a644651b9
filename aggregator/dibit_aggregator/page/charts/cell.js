// What the heat map says about the cell pointed at.

import { html } from "../dom.js";
import { counted, withError } from "../format.js";

export const covarianceName = (estimate) => (estimate.centred ? "covariance" : "second moment");

function correlationText({ correlation, covariance, standard_error: errors }, row, column) {
  const [value, error] = [correlation[row][column], errors[row][column]];
  // A channel's correlation with itself is 1 by definition.
  if (value === null || error === null || row === column) return withError(value, null);
  // One root at a time, as the product of two variances could overflow.
  return withError(value, error / Math.sqrt(covariance[row][row]) / Math.sqrt(covariance[column][column]));
}

export function describeCell(estimate, [row, column], view) {
  const { channels, covariance, standard_error: errors, counts } = estimate;
  const value = (id, name, text) => {
    const shown = html(id === view ? "b" : "span", { id: `cell-${id}` }, text);
    return html("span", {}, html("span", { class: "muted" }, `${name} `), shown);
  };
  const values = [
    value("correlation", "correlation", correlationText(estimate, row, column)),
    value(
      "covariance",
      row === column && estimate.centred ? "variance" : covarianceName(estimate),
      withError(covariance[row][column], errors[row][column]),
    ),
  ];
  if (view === "covariance") values.reverse();
  const rows = html("span", { id: "cell-rows", class: "muted" }, counted(counts[row][column], "row"));
  return [
    html("b", { class: "names" }, html("bdi", {}, channels[row]), " × ", html("bdi", {}, channels[column])),
    html("span", { class: "values" }, ...values, rows),
  ];
}
