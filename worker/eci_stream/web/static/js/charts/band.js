// The intervals, with their quantiles, actuals and misses, and those still to be settled.

import { byId, fill } from "../dom.js";
import * as format from "../format.js";
import { Chart, amountTicks } from "./chart.js";
import { describeFan, drawFan, fanLegend, probabilities } from "./fan.js";
import { valueRange } from "./scales.js";

const LABEL_ROOM = 64;
const chart = new Chart("band", amountTicks);

/** Returns whether a spike lies off the scale. */
export function showBand({ points: settled, step }, upcoming, x, level, fullScale, rolling) {
  const points = [...settled, ...upcoming].sort((a, b) => a.time - b.time);
  const values = points.flatMap((point) => [point.lower, point.upper, point.lowest, point.highest, point.forecast]);
  const quantiles = points.flatMap((point) => [point.quantiles[0]?.value, point.quantiles.at(-1)?.value]);
  const { range: y, clipped } = valueRange([...values, ...quantiles], fullScale);
  const ps = probabilities(points);
  for (const [key, text] of Object.entries(fanLegend(ps))) {
    fill(byId(`key-${key}`), text);
    byId(`key-${key}`).hidden = !text;
  }
  byId("key-band").classList.toggle("outlined", ps.length > 0);
  const grouped = step ? ` · grouped by ${format.duration(step)}` : "";
  byId("key-warming").hidden = !points.some((point) => point.warming);
  byId("key-upcoming").hidden = !upcoming.length;
  byId("key-forecast").hidden = Boolean(step) && !upcoming.length;
  byId("key-spread").hidden = !step;
  chart.show({
    points,
    x,
    y,
    caption: `${format.moment(x[0])} – ${format.moment(x[1])}${grouped}`,
    empty: points.length ? null : "No interval in this stretch of time.",
    draw(pen) {
      drawUpcoming(pen, upcoming, settled.at(-1), ps);
      if (settled.length) draw(pen, settled, y, step, ps);
    },
    describe(point) {
      if (upcoming.includes(point)) return describeUpcoming(point, level);
      return step ? describeBucket(point, step) : describeOne(point, level, rolling);
    },
  });
  return clipped;
}

function draw(pen, points, y, step, ps) {
  const room = (pen.x(points.at(-1).time) - pen.x(points[0].time)) / points.length;
  const dense = room < 2 && points.length > 100;
  pen.area(points, "lower", "upper", "shade", (point) => point.warming);
  pen.area(points, "lower", "upper", "band", (point) => !point.warming);
  if (ps.length) {
    drawFan(pen, points, ps);
    for (const side of ["lower", "upper"]) pen.faintly(0.6, () => pen.line(points, side, "forecast", 0.75));
  }
  if (step) pen.area(points, "lowest", "highest", "spread");
  else pen.line(points, "forecast", "forecast", 1, dense ? [] : [3, 2]);
  pen.line(points, "actual", "ink", dense || step ? 1 : 1.4);
  for (const point of room > 14 && !step ? points : []) {
    if (point.actual != null) pen.dot(pen.x(point.time), pen.y(point.actual), 2.25, "ink");
  }
  for (const point of points) {
    // Nearly every bucket holds a miss, so there the dot's size shows the share that missed.
    const radius = step ? 0.5 + Math.min(2 * room, 5) * Math.sqrt(point.misses / point.n) : dense ? 2 : 3.25;
    for (const value of [point.below, point.above]) {
      if (value != null) pen.dot(pen.x(point.time), pen.y(value), radius, "miss", !step && !dense);
    }
  }
  markSpikes(pen, points.filter((point) => point.highest > y[1]), "highest", "above", 1);
  markSpikes(pen, points.filter((point) => point.lowest != null && point.lowest < y[0]), "lowest", "below", -1);
}

function drawUpcoming(pen, points, lastSettled, ps) {
  pen.area(points, "lower", "upper", "shade", (point) => point.warming);
  pen.area(points, "lower", "upper", "upcoming", (point) => !point.warming);
  if (ps.length) drawFan(pen, points, ps);
  for (const side of ["lower", "upper"]) pen.line(points, side, "ahead", 1);
  pen.line(points, "forecast", "ahead", 1, [3, 2]);
  if (lastSettled && points.at(-1)?.time > lastSettled.time) {
    const x = Math.round(pen.x(lastSettled.time)) + 0.5;
    pen.stroke([[x, pen.box.top], [x, pen.box.bottom]], "quiet", 1, [2, 3]);
  }
}

/** An arrow at the edge for each actual beyond it, and the values of the largest where they fit. */
function markSpikes(pen, points, key, side, direction) {
  const edge = direction > 0 ? pen.box.top : pen.box.bottom;
  const spikes = points.filter((point) => point[key] != null).sort((a, b) => direction * (b[key] - a[key]));
  const tone = (point) => (point[side] == null ? "ink" : "miss");
  for (const point of spikes) pen.arrow(pen.x(point.time), edge, direction, tone(point));
  const labelled = [];
  for (const point of spikes) {
    const x = pen.x(point.time);
    if (labelled.some((other) => Math.abs(other - x) < 2 * LABEL_ROOM)) continue;
    labelled.push(x);
    const crowded = spikes.some((other) => other.time > point.time && pen.x(other.time) < x + LABEL_ROOM);
    const onLeft = x + LABEL_ROOM > pen.box.right || (crowded && x - LABEL_ROOM > pen.box.left);
    const [offset, align] = onLeft ? [-7, "right"] : [7, "left"];
    pen.label(format.amount(point[key], 3), x + offset, edge + 15 * direction, tone(point), align);
  }
}

const exact = (value) => format.amount(value, 6);

function bounds({ lower, upper }) {
  if (lower == null) return upper == null ? "unbounded" : `up to ${exact(upper)}`;
  return upper == null ? `${exact(lower)} or more` : `${exact(lower)} to ${exact(upper)}`;
}

function describeOne(point, level, rolling) {
  return [
    format.moment(point.time),
    ["Actual", exact(point.actual)],
    ["Forecast", exact(point.forecast)],
    [`${format.level(level)} interval`, bounds(point)],
    ["Outcome", outcome(point)],
    rolling && ["Issued", format.moment(point.issued_at)],
    ...describeFan(point),
  ];
}

function describeUpcoming(point, level) {
  return [
    format.moment(point.time),
    ["Forecast", exact(point.forecast)],
    [`${format.level(level)} interval`, bounds(point)],
    ["Outcome", point.warming ? "warming, no actual yet" : "no actual yet"],
    ["Issued", format.moment(point.issued_at)],
    ...describeFan(point),
  ];
}

function outcome(point) {
  if (point.actual == null) return "unlabelled";
  if (point.warming) return "warming, not judged";
  if (point.below != null) return "missed below";
  return point.above == null ? "covered" : "missed above";
}

function describeBucket(point, step) {
  return [
    `${format.moment(point.time)} (${format.duration(step)})`,
    ["Actuals", point.actual == null ? "none" : `${exact(point.lowest)} to ${exact(point.highest)}`],
    ["Intervals", bounds(point)],
    ["Misses", point.n ? `${format.count(point.misses)} of ${format.count(point.n)}` : "not judged"],
  ];
}
