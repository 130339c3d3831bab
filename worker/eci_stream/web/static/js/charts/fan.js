// Quantiles as a fan: each pair from the outside in adds a layer, so the middle is the darkest.

import * as format from "../format.js";

const DARKEST = 0.55;

/** The probabilities that are drawn, ascending. */
export function probabilities(points) {
  return [...new Set(points.flatMap((point) => point.quantiles.map(({ p }) => p)))].sort((a, b) => a - b);
}

export function drawFan(pen, points, ps) {
  const rows = points.map(({ time, quantiles }) => ({
    time,
    ...Object.fromEntries(quantiles.map(({ p, value }) => [p, value])),
  }));
  const pairs = Math.floor(ps.length / 2);
  const opacity = Math.min(1 - (1 - DARKEST) ** (1 / pairs), 0.25);
  for (let i = 0; i < pairs; i++) {
    const [low, high] = [ps[i], ps.at(-1 - i)];
    pen.faintly(opacity, () => pen.area(rows, low, high, "fan", (row) => row[low] != null && row[high] != null));
  }
  if (ps.length % 2) pen.line(rows, ps[pairs], "middle", 2);
}

export function fanLegend(ps) {
  const names = ps.map(format.quantile);
  return {
    fan: names.length > 1 ? `${names[0]}–${names.at(-1)}` : "",
    middle: names.length % 2 ? names[(names.length - 1) / 2] : "",
  };
}

/** Rows for the readout: every other one of many, the highest first as on the chart. */
export function describeFan({ quantiles }) {
  const middle = Math.floor(quantiles.length / 2);
  const few = quantiles.filter((_, i) => quantiles.length <= 5 || i % 2 === middle % 2);
  return few.toReversed().map(({ p, value }) => [format.quantile(p), format.amount(value, 6)]);
}
