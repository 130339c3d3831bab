// Coverage for each hour of the day, where a good average can hide a bad noon.

import { LIGHT_NAMES } from "../dom.js";
import { whyUnjudged } from "../figures.js";
import * as format from "../format.js";
import { Chart, coverageTicks } from "./chart.js";
import { describeCoverage, drawCoverages } from "./coverage.js";
import { coverageRange } from "./scales.js";

const twoDigits = (hour) => String(hour).padStart(2, "0");
const xAxis = {
  grid: { show: false },
  splits: () => [0, 3, 6, 9, 12, 15, 18, 21],
  values: (_plot, hours) => hours.map(twoDigits),
  space: 10,
};
const chart = new Chart("hours", coverageTicks, { xAxis });

export function showHours({ hours, line }) {
  if (!hours.length) return chart.show({ empty: whyUnjudged(line) });
  const points = hours.map((hour) => ({ ...hour, time: hour.hour }));
  chart.show({
    points,
    x: [-0.7, 23.7],
    y: coverageRange(points.flatMap((point) => [point.low, point.high]), line.level),
    caption: `${format.zone}, with 95% CI`,
    describe: (point) => [
      `${twoDigits(point.hour)}:00–${twoDigits(point.hour)}:59`,
      ...describeCoverage(point),
      ["Light", LIGHT_NAMES[point.light]],
    ],
    draw: (pen) => drawCoverages(pen, points, line.level),
  });
}
