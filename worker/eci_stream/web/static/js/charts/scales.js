// What a chart should span, and where its lines should break.

const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];
const ascending = (values) => values.filter((value) => value != null).sort((a, b) => a - b);

/** A range for the values. Unless `full`, it leaves out spikes that would flatten the rest. */
export function valueRange(values, full) {
  const sorted = ascending(values);
  if (!sorted.length) return { range: [0, 1], clipped: false };
  const [least, most] = [sorted[0], sorted.at(-1)];
  const [low, high] = [quantile(sorted, 0.02), quantile(sorted, 0.98)];
  const bulk = high - low;
  const clips = !full && bulk > 0;
  const bottom = clips && least < low - bulk ? sorted.find((value) => value >= low - bulk / 2) : least;
  const top = clips && most > high + bulk ? sorted.findLast((value) => value <= high + bulk / 2) : most;
  const margin = Math.max((top - bottom) * 0.07, Math.abs(top) * 1e-9) || 1;
  const flat = top === bottom ? Math.abs(top) * 0.1 : 0;
  return { range: [bottom - margin - flat, top + margin + flat], clipped: bottom > least || top < most };
}

/** A range for coverages, which always shows the target and some room on both sides of it. */
export function coverageRange(values, level) {
  const sorted = ascending([...values, level - (1 - level) / 2, level + (1 - level) / 2]);
  const [low, high] = [Math.max(sorted[0], 0), Math.min(sorted.at(-1), 1)];
  const margin = (high - low) * 0.06;
  return [low - margin, high + margin];
}

/** Splits points into runs: at a gap well beyond their usual spacing, and around points that are not `drawn`. */
export function runs(points, drawn) {
  const steps = ascending(points.slice(1).map((point, i) => point.time - points[i].time));
  const longest = 1.5 * steps[Math.floor(0.9 * (steps.length - 1))];
  const found = [];
  points.forEach((point, i) => {
    if (!drawn(point)) return;
    const previous = points[i - 1];
    if (previous && drawn(previous) && point.time - previous.time <= longest) found.at(-1).push(point);
    else found.push([point]);
  });
  return found;
}
