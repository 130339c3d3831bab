// What the charts of coverage share.

import { count, percent } from "../format.js";

export function describeCoverage({ coverage, low, high, misses, n }) {
  if (coverage == null) return [["Coverage", "too few intervals so far"]];
  return [
    ["Coverage", percent(coverage)],
    ["95% CI", `${percent(low)} to ${percent(high)}`],
    ["Misses", `${count(misses)} of ${count(n)}`],
  ];
}

/** Points one apart, each a mark on its confidence interval. */
export function drawCoverages(pen, points, level) {
  const thickness = Math.min((pen.x(1) - pen.x(0)) * 0.55, 12);
  for (const { time, low, high } of points) {
    pen.stroke([low, high].map((value) => [pen.x(time), pen.y(value)]), "haze", thickness);
  }
  pen.target(level);
  for (const { time, coverage, light } of points) {
    const [x, y] = [pen.x(time), pen.y(coverage)];
    if (y > pen.box.bottom) pen.arrow(x, pen.box.bottom, -1, "accent");
    else mark(pen, x, y, light);
  }
}

/** The same shapes as the lights in the list. */
function mark(pen, x, y, light) {
  if (light === "red") pen.fill([[x, y - 6], [x + 6, y], [x, y + 6], [x - 6, y]], "red");
  else if (light === "yellow") pen.arrow(x, y - 5, 1, "yellow-mark");
  else pen.dot(x, y, 3.5, "accent");
}
