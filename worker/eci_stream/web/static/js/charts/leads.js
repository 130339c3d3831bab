// Coverage for each range of the lead, where good short leads can hide bad long ones.

import { LIGHT_NAMES, byId } from "../dom.js";
import * as format from "../format.js";
import { Chart, coverageTicks } from "./chart.js";
import { describeCoverage, drawCoverages } from "./coverage.js";
import { coverageRange } from "./scales.js";

const LABEL_WIDTH = 50;
const FEW = 30;

let points = [];
const xAxis = {
  grid: { show: false },
  splits(plot) {
    const every = Math.ceil((LABEL_WIDTH * points.length) / (plot.bbox.width / uPlot.pxRatio));
    return points.map((point) => point.time).filter((place) => place % every === 0);
  },
  values: (_plot, places) => places.map((place) => format.lead(points[place]?.lead ?? "")),
  space: 1,
};
const chart = new Chart("leads", coverageTicks, { xAxis });

export function showLeads({ leads, line }) {
  const judged = leads.filter((lead) => lead.n);
  byId("leads").hidden = leads.length < 2 || !judged.length;
  if (byId("leads").hidden) return;
  points = leads.map((lead, place) => ({ ...lead, time: place }));
  // A range with a handful of intervals may lie anywhere, and a long lead's CI may span everything.
  const telling = judged.filter((lead) => lead.n >= FEW || lead.light !== "green");
  const lowest = Math.min(...telling.map((lead) => lead.coverage), line.level) - 2 * (1 - line.level);
  chart.show({
    points,
    x: [-0.6, points.length - 0.4],
    y: coverageRange(judged.flatMap((lead) => [Math.max(lead.low, lowest), lead.high]), line.level),
    caption: "From issue to the time forecast, with 95% CI",
    describe: (point) => [
      `Lead ${format.lead(point.lead)}`,
      ...(point.n ? describeCoverage(point) : [["Coverage", point.warming ? "still warming" : "not judged"]]),
      point.width != null && ["Mean width", format.amount(point.width)],
      point.light && ["Light", LIGHT_NAMES[point.light]],
    ],
    draw(pen) {
      for (const { time, n } of points) if (!n) pen.stretch(time - 0.45, time + 0.45);
      drawCoverages(pen, points.filter((point) => point.n), line.level);
    },
  });
}
