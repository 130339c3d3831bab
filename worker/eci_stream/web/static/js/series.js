// One series: its selectors, and the loading of its figures and charts.

import { change, current } from "./address.js";
import { Problem, ask } from "./api.js";
import { showBand } from "./charts/band.js";
import { showHours } from "./charts/hours.js";
import { showLeads } from "./charts/leads.js";
import { showTrends } from "./charts/trends.js";
import { byId, element, fill, lightBadge } from "./dom.js";
import { showFigures } from "./figures.js";
import * as format from "./format.js";
import { showHealth, showStale, troubleBadge } from "./health.js";
import { chosenWindow, settle } from "./zoom.js";

const DAY_MS = 86_400_000;
const LONGEST_LEAP = 10;
const PERIODS = new Map([["1d", 1], ["7d", 7], ["30d", 30], ["90d", 90], ["1y", 365], ["all", Infinity]]);

const periodButtons = new Map([...PERIODS.keys()].map((period) => [period, periodButton(period)]));
const answers = new Map();
let name = null;
let tracks = [];

export function prepare({ series, period = "all", from, scale }) {
  document.title = `${series} · eci-stream`;
  if (series !== name) {
    clear();
    byId("selectors").hidden = true;
  }
  name = series;
  fill(byId("name"), series);
  for (const [key, button] of periodButtons) button.ariaPressed = key === period;
  byId("latest").ariaPressed = from == null;
  byId("full-scale").ariaPressed = scale === "full";
}

export const focus = () => byId("name").focus();

export function clear() {
  byId("detail").hidden = true;
  showHealth(null);
  fill(byId("verdict"));
}

/** Resolves to the age of the figures, in seconds. */
export async function load(choices, signal) {
  const listed = await ask("tracks", { series: name }, signal);
  tracks = listed.tracks;
  showStale(listed.stale);
  showHealth(listed.health);
  if (!tracks.length) {
    byId("detail").hidden = byId("selectors").hidden = true;
    fill(byId("verdict"), troubleBadge(listed.health) ?? lightBadge(null, "No intervals yet"));
    return 0;
  }
  const track = findTrack(choices);
  showSelectors(track, choices);
  if (!track) throw new Problem("bad_request", "The series has no intervals at this horizon and level. Choose others.");
  const days = PERIODS.get(choices.period ?? "all");
  if (!days) throw new Problem("bad_request", `\`period\` must be one of ${[...PERIODS.keys()].join(", ")}.`);

  const since = Math.max(track.first, track.last - days * DAY_MS + 1);
  const zoomed = chosenWindow(choices);
  const query = { series: name, horizon: track.horizon, level: track.level, since, until: track.last };
  const drawn = zoomed ? { since: zoomed[0], until: zoomed[1] } : { latest: legibleCount() };
  const totals = [track, listed.revisions];
  const [from, to] = zoomed ?? [since, track.upcoming];
  const [summary, band, waiting] = await Promise.all([
    askIfChanged("summary", query, totals, signal),
    askIfChanged("band", { ...query, ...drawn, lead: choices.lead }, totals, signal),
    // Only the last issue of a waiting time is kept.
    track.upcoming == null || choices.lead ? { points: [] } : ask("upcoming", { ...query, since: from, until: to }, signal),
  ]);
  signal.throwIfAborted();

  const start = band.points[0]?.time ?? waiting.points.at(-legibleCount())?.time ?? since;
  const range = zoomed ?? [start, nearEnd(start, track.last, waiting.points)];
  const upcoming = waiting.points.filter(({ time }) => time >= range[0] && time <= range[1]);
  const fullScale = choices.scale === "full";
  byId("detail").hidden = false;
  settle(range, [since, Math.max(track.last, track.upcoming ?? -Infinity)]);
  showFigures(summary, listed.health);
  showIssues(summary, choices.lead);
  showLeads(summary);
  const clipped = [
    showBand(band, upcoming, range, track.level, fullScale, summary.rolling),
    showTrends(summary, range, fullScale),
  ];
  showHours(summary);
  if (document.activeElement !== byId("full-scale")) byId("full-scale").hidden = !fullScale && !clipped.includes(true);
  return 0;
}

/** The last upcoming time, short of any so far off that it would squeeze the rest into a corner. */
function nearEnd(start, last, upcoming) {
  let end = Math.max(start, last);
  for (const { time } of upcoming) {
    if (end > start && time - end > LONGEST_LEAP * Math.max(end - start, DAY_MS)) break;
    end = Math.max(end, time);
  }
  return end;
}

/** The track's totals are cheap to read, and its outcomes are read again only when those have moved. */
async function askIfChanged(route, query, totals, signal) {
  const key = JSON.stringify([query, totals]);
  if (answers.get(route)?.key !== key) answers.set(route, { key, body: await ask(route, query, signal) });
  return answers.get(route).body;
}

/** How many intervals the window has room to tell apart. */
const legibleCount = () => 48 * Math.min(Math.max(Math.round(innerWidth / 280), 2), 6);

function findTrack({ horizon, level }) {
  const wanted = horizon ?? horizons()[0];
  return tracks.find((track) => track.horizon === wanted && (level == null || track.level === Number(level)));
}

function horizons() {
  const names = [...new Set(tracks.map((track) => track.horizon))];
  return names.sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
}

function showSelectors(track, choices) {
  const horizon = track?.horizon ?? choices.horizon ?? horizons()[0];
  const levels = tracks.filter((other) => other.horizon === horizon).map((other) => other.level);
  byId("selectors").hidden = false;
  byId("horizon").parentElement.hidden = Boolean(track) && horizons().join() === "";
  showOptions(byId("horizon"), horizons(), horizon, (value) => value || "none");
  showOptions(byId("level"), levels, track?.level, format.level);
}

/** The shortest range needs no option of its own, because it gives the latest issue. */
function showIssues({ rolling, leads }, chosen) {
  const ranges = leads.slice(1).map(({ lead }) => lead);
  if (chosen && !ranges.includes(chosen)) ranges.unshift(chosen);
  const label = (range) => (/^(up to|$)/.test(range) ? "last" : `over ${range.match(/\d+\w/)[0]} ahead`);
  byId("lead").parentElement.hidden = !rolling && !chosen;
  showOptions(byId("lead"), ["", ...ranges], chosen ?? "", label);
}

function showOptions(select, values, chosen, label) {
  fill(select, ...values.map((value) => new Option(label(value), value)));
  const index = values.indexOf(chosen);
  if (select.selectedIndex !== index) select.selectedIndex = index;
}

function periodButton(period) {
  const button = element("button", "", period === "all" ? "All" : period);
  button.addEventListener("click", () => change({ period: period === "all" ? null : period, from: null, to: null }));
  byId("periods").append(button);
  return button;
}

byId("level").addEventListener("change", ({ target }) => change({ level: target.value }));
byId("horizon").addEventListener("change", ({ target: { value: horizon } }) => {
  const { level } = current();
  change({ horizon, level: findTrack({ horizon, level }) ? level : null, lead: null });
});
byId("lead").addEventListener("change", ({ target }) => change({ lead: target.value || null }));
byId("full-scale").addEventListener("click", () => change({ scale: current().scale === "full" ? null : "full" }));
