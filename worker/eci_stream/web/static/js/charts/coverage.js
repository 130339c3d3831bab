// What the two charts of coverage say about a point.

import { count, percent } from "../format.js";

export function describeCoverage({ coverage, low, high, misses, n }) {
  if (coverage == null) return [["Coverage", "too few intervals so far"]];
  return [
    ["Coverage", percent(coverage)],
    ["95% CI", `${percent(low)} to ${percent(high)}`],
    ["Misses", `${count(misses)} of ${count(n)}`],
  ];
}
