// The audit's statistics for one series and period, in words and numbers.

import { byId, element, fill, lightBadge, withCode } from "./dom.js";
import { amount, chance, count, lead, level, percent, plural } from "./format.js";
import { troubleBadge } from "./health.js";

const VERDICTS = {
  green: "Green: no sign of excess misses",
  yellow: "Yellow: more misses than expected",
  red: "Red: far more misses than expected",
};

/** The figures go by the labels' latest values, as the light does. */
export function showFigures({ line, latest, revision_matters: revised, findings }, health) {
  const unjudged = line.warming > line.unlabelled ? "Warming" : "Not judged";
  const where = line.failing_lead ? ` at leads of ${lead(line.failing_lead)}` : "";
  const verdict = lightBadge(line.light, line.light ? VERDICTS[line.light] + where : unjudged);
  // A feed in trouble is not green, however good its past.
  const trouble = troubleBadge(health);
  fill(byId("verdict"), ...[trouble, !(trouble && [null, "green"].includes(line.light)) && verdict].filter(Boolean));
  fill(byId("findings"), ...findings.map((finding) => element("p", "", ...withCode(finding))));
  byId("findings").hidden = !findings.length;
  const tiles = describe(latest, revised ? line : null).map(([name, value, note]) =>
    element("div", "", element("dt", "", name), element("dd", "value", value), element("dd", "quiet", note)),
  );
  fill(byId("figures"), ...tiles);
}

/** `first` has the figures by the labels as first reported, if those differ. */
function describe(line, first) {
  const ifJudged = (text, otherwise = "") => (line.n ? text : otherwise);
  const leftOut = ["warming", "unlabelled"].filter((kind) => line[kind]).map((kind) => `${count(line[kind])} ${kind}`);
  const widths = [
    line.median_width != null && `median ${amount(line.median_width)}`,
    line.unbounded > 0 && `${count(line.unbounded)} with an open side`,
  ];
  return [
    [
      `Coverage, target ${level(line.level)}`,
      percent(line.coverage),
      first
        ? `${percent(first.coverage)} as first reported`
        : ifJudged(`95% CI ${percent(line.coverage_low).slice(0, -1)}–${percent(line.coverage_high)}`),
    ],
    ["Intervals judged", count(line.n), leftOut.length ? `plus ${leftOut.join(", ")}` : "none left out"],
    [
      "Misses",
      ifJudged(count(line.misses), "–"),
      ifJudged(`${count(line.misses_below)} below, ${count(line.misses_above)} above`),
    ],
    ["Mean width", amount(line.mean_width), widths.filter(Boolean).join(", ")],
    ["Winkler score", amount(line.winkler), ifJudged(`longest miss run ${count(line.longest_miss_run)}`)],
    ["Kupiec p", chance(line.kupiec_p), ifJudged(`Christoffersen p ${chance(line.christoffersen_p)}`)],
  ];
}

/** Why the charts of judged intervals are empty. */
export function whyUnjudged({ warming, unlabelled }) {
  if (warming) return `Still warming, after ${plural(warming, "interval")}. Only calibrated intervals are judged.`;
  return unlabelled ? "No interval of this period has its actual." : "No interval in this period.";
}
