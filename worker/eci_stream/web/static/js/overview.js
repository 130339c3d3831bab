// All series, the worst first.

import { change, linkTo } from "./address.js";
import { ask } from "./api.js";
import { LIGHT_NAMES, byId, element, fill, fillNotice, lightBadge } from "./dom.js";
import * as format from "./format.js";
import { describeHealth, showStale, troubleName } from "./health.js";

const GAUGE_SPAN = 3;
const TYPING_MS = 150;
const FORGOTTEN = "The worker no longer has this series.";

const search = byId("search");
const filters = new Map([null, ...Object.keys(LIGHT_NAMES)].map((light) => [light, filterButton(light)]));
let shown = null;
let typing = null;

export function prepare(choices) {
  document.title = "All series · eci-stream";
  byId("back").href = linkTo(choices);
  if (typing === null) search.value = choices.search ?? "";
  for (const [light, button] of filters) button.ariaPressed = light === (choices.light ?? null);
  if (!shown) clear();
}

export const focus = () => byId("overview").querySelector("h1").focus();

export function clear() {
  for (const id of ["filters", "unchecked", "no-rows", "listing"]) byId(id).hidden = true;
}

/** Resolves to the age of the figures, in seconds. */
export async function load({ search, light, page }, signal) {
  shown = await ask("overview", { search, light, page }, signal);
  const found = Object.values(shown.counts).reduce((sum, count) => sum + count);
  for (const [name, button] of filters) fill(button.lastChild, format.count(name ? shown.counts[name] : found));
  byId("filters").hidden = !shown.total;
  byId("listing").hidden = !shown.matching;
  byId("no-rows").hidden = Boolean(shown.matching);
  if (!shown.matching) explainEmpty();
  byId("unchecked").hidden = !shown.unchecked;
  fill(byId("unchecked"), `Still checking ${format.plural(shown.unchecked, "row")} for clustered misses, bad leads and corrections.`);
  showStale(shown.total ? shown.stale : null);
  showRows();
  showPager();
  return shown.age;
}

function explainEmpty() {
  if (shown.total) return fillNotice(byId("no-rows"), "No series matches", "Change the search or the light.");
  fillNotice(
    byId("no-rows"),
    "No outcomes yet",
    "A series appears here once the worker has seen it. Keep `eci worker` running, " +
      "and publish forecasts and labels, for example with `eci feed FILE`.",
    shown.other_apps.length > 0 &&
      `This database has outcomes of other apps: ${shown.other_apps.join(", ")}. Choose one with \`--app\`.`,
  );
}

/** A row keeps its link element from one refresh to the next, and the link keeps the focus if the row moves. */
function showRows() {
  const body = byId("rows");
  const focused = document.activeElement;
  const existing = new Map([...body.rows].map((row) => [row.querySelector("a").getAttribute("href"), row]));
  const rows = shown.rows.map((track) => {
    const link = linkTo({ series: track.series, horizon: track.horizon, level: track.level });
    const row = existing.get(link) ?? newRow(track, link);
    const [light, name, ...others] = row.cells;
    fill(light, lightBadge(track.light, lightName(track)));
    fill(name.lastChild, ...(track.health ? describeHealth(track.health) : track.forgotten ? [FORGOTTEN] : []));
    figures(track).forEach((content, i) => fill(others[i], ...[content].flat()));
    return row;
  });
  if (rows.length === body.rows.length && rows.every((row, i) => row === body.rows[i])) return;
  body.replaceChildren(...rows);
  if (body.contains(focused)) focused.focus({ preventScroll: true });
}

function lightName({ light, health, forgotten, level, warming, unlabelled }) {
  if (troubleName(health) || light) return troubleName(health);
  if (forgotten) return "Ended";
  return level == null ? "Waiting" : warming > unlabelled ? "Warming" : "Unlabelled";
}

function newRow(track, link) {
  const anchor = Object.assign(element("a", "", track.series), { href: link });
  const horizon = track.horizon == null ? null : element("span", "quiet", ` horizon ${track.horizon}`);
  const headings = [...byId("listing").querySelectorAll("thead th")];
  const [light, , ...others] = headings.map((heading) => element("td", heading.className));
  others[1].classList.add("strong");
  others.at(-1).classList.add("quiet");
  const name = Object.assign(element("th", "", anchor, horizon, element("small", "health")), { scope: "row" });
  return element("tr", "", light, name, ...others);
}

function figures(track) {
  if (track.level == null) return ["–", "–", "", ...Array(6).fill("–")];
  return [
    format.level(track.level),
    [format.percent(track.revised_coverage), ...remarks(track)],
    track.n ? gauge(track) : "",
    format.count(track.misses_below),
    format.count(track.misses_above),
    format.count(track.n),
    format.amount(track.mean_width) + (track.unbounded ? ` (${format.count(track.unbounded)} unbounded)` : ""),
    format.amount(track.winkler),
    format.moment(Date.parse(track.last_time)),
  ];
}

/** Why a light may not be what the row's other figures suggest. */
function remarks(track) {
  const texts = [
    track.revision_matters && `${format.percent(track.coverage)} as first reported`,
    track.failing_lead && `low at leads of ${format.lead(track.failing_lead)}`,
  ];
  return texts.filter(Boolean).map((text) => element("small", "", text));
}

/** The miss rate over the rate that the level allows, which is comparable across levels. */
function gauge({ revised_coverage: coverage, level, coverage_light: light }) {
  const ratio = (1 - coverage) / (1 - level);
  const bar = element("span");
  bar.style.width = `${(Math.min(ratio / GAUGE_SPAN, 1) * 100).toFixed(1)}%`;
  return [element("span", `gauge ${light}`, bar), `${ratio.toFixed(2)}×`];
}

function showPager() {
  const { skipped, rows, matching, page, pages } = shown;
  const [first, last, all] = [skipped + 1, skipped + rows.length, matching].map(format.count);
  fill(byId("range"), pages > 1 ? `${first}–${last} of ${all} rows` : format.plural(matching, "row"));
  for (const [id, end] of Object.entries({ previous: 1, next: pages })) {
    byId(id).hidden = pages === 1;
    byId(id).ariaDisabled = page === end; // A disabled button would drop the focus.
  }
}

function filterButton(light) {
  const button = element("button", "", light ? lightBadge(light) : element("span", "total", "All"), element("b"));
  button.addEventListener("click", () => change({ light, page: null }));
  byId("filters").append(button);
  return button;
}

function turn(by) {
  const page = shown.page + by;
  if (page >= 1 && page <= shown.pages) change({ page: page > 1 ? page : null });
}

byId("previous").addEventListener("click", () => turn(-1));
byId("next").addEventListener("click", () => turn(1));
search.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    if (!byId("overview").hidden) change({ search: search.value || null, page: null }, { replace: true });
    typing = null;
  }, TYPING_MS);
});
addEventListener("keydown", (event) => {
  if (byId("overview").hidden || event.ctrlKey || event.metaKey || event.altKey) return;
  const stops = [search, ...byId("rows").querySelectorAll("a")];
  const place = stops.indexOf(event.target);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const target = event.key === "/" && place !== 0 ? search : place >= 0 && step && stops[place + step];
  if (!target) return;
  event.preventDefault();
  target.focus();
});
