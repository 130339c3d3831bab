// Rolling coverage and width over the whole period, with the band chart's window marked on both.

import { byId, fill } from "../dom.js";
import { whyUnjudged } from "../figures.js";
import * as format from "../format.js";
import { Chart, amountTicks, coverageTicks } from "./chart.js";
import { describeCoverage } from "./coverage.js";
import { coverageRange, valueRange } from "./scales.js";

const rolling = new Chart("rolling", coverageTicks, { navigator: true });
const width = new Chart("width", amountTicks, { navigator: true });

/** Returns whether a width lies off the scale. */
export function showTrends(summary, marked, fullScale) {
  fill(byId("width").querySelector("h2"), summary.one_sided ? "Margin" : "Width");
  if (!summary.line.n) {
    for (const chart of [rolling, width]) chart.show({ empty: whyUnjudged(summary.line) });
    return false;
  }
  const period = [summary.trend[0].time, summary.trend.at(-1).time];
  showRolling(summary, period, marked);
  return showWidth(summary, period, marked, fullScale);
}

function showRolling({ trend: points, window, line: { level } }, x, marked) {
  rolling.show({
    points,
    x,
    y: coverageRange(points.flatMap((point) => [point.low, point.high]), level),
    caption: `Over about ${format.plural(window, "interval")}, with 95% CI, against the ${format.level(level)} target`,
    describe: (point) => [`Up to ${format.moment(point.time)}`, ...describeCoverage(point)],
    draw(pen) {
      pen.stretch(...marked);
      pen.area(points, "low", "high", "haze");
      pen.target(level);
      pen.line(points, "coverage", "accent", 1.6);
    },
  });
}

function showWidth({ trend: points, one_sided: oneSided }, x, marked, fullScale) {
  const { range, clipped } = valueRange(points.flatMap((point) => [point.narrowest, point.widest]), fullScale);
  const noun = oneSided ? "From the forecast to the one bound" : "Upper minus lower bound";
  width.show({
    points,
    x,
    y: [Math.min(range[0], -0.01 * range[1]), Math.max(1.08 * range[1], 0)],
    caption: `${noun}: mean and range${clipped ? ", extremes off the scale" : ""}`,
    empty: points.some((point) => point.width != null) ? null : "These intervals are unbounded, and have no width.",
    describe: (point) => [
      `Up to ${format.moment(point.time)}`,
      ["Mean", point.width == null ? "unbounded" : format.amount(point.width)],
      point.width != null && point.unbounded > 0 && ["Left out", `${format.count(point.unbounded)} unbounded`],
      point.widest > point.narrowest && ["Range", `${format.amount(point.narrowest)} to ${format.amount(point.widest)}`],
    ],
    draw(pen) {
      pen.stretch(...marked);
      pen.area(points, "narrowest", "widest", "haze");
      pen.line(points, "width", "accent", 1.3);
    },
  });
  return clipped;
}
