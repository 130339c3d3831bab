// Shows the page that the address names, keeps it fresh, and says when it cannot.

import { current, onChange } from "./address.js";
import { Problem } from "./api.js";
import { byId, fill, fillNotice } from "./dom.js";
import { clock } from "./format.js";
import { showStale } from "./health.js";
import * as overview from "./overview.js";
import * as series from "./series.js";

const REFRESH_MS = 3000;
const REST_PER_WORK = 4;
const HEADINGS = {
  bad_request: "This link is not valid",
  unknown_series: "No such series",
  not_migrated: "No audit in this database",
  no_access: "No access to the audit",
  too_slow: "The query took too long",
  database_down: "The database is not answering",
  server_down: "The dashboard is not answering",
};

let page = null;
let request = new AbortController();
let timer;
let paused = false;
let failing = false;
let shownAt = null; // When the figures on screen were read; null if there are none for this address.

function navigate() {
  const next = current().series == null ? overview : series;
  const turned = page !== null && page !== next;
  if (page !== next) byId("problem").hidden = true;
  page = next;
  byId("overview").hidden = page !== overview;
  byId("series").hidden = page !== series;
  document.querySelector("main > :not([hidden]) > .heading").after(byId("problem"), byId("stale"));
  page.prepare(current());
  if (turned) {
    scrollTo(0, 0);
    page.focus();
  }
  shownAt = null;
  document.querySelector("main").ariaBusy = "true";
  byId("loading").hidden = false;
  refresh();
}

async function refresh() {
  clearTimeout(timer);
  request.abort();
  const { signal } = (request = new AbortController());
  const started = Date.now();
  try {
    shownAt = started - 1000 * (await page.load(current(), signal));
    failing = false;
  } catch (error) {
    if (signal.aborted) return;
    if (!(error instanceof Problem)) reportError(error);
    explain(error);
    failing = true;
  }
  byId("problem").hidden = !failing;
  document.querySelector("main").ariaBusy = "false";
  byId("loading").hidden = true;
  showPulse();
  timer = setTimeout(poll, Math.min(Math.max(REFRESH_MS, REST_PER_WORK * (Date.now() - started)), 60_000));
}

function poll() {
  if (paused || document.hidden) timer = setTimeout(poll, 250);
  else refresh();
}

/** Figures already on screen stay, under a banner that dates them. */
function explain(error) {
  const stale = shownAt !== null;
  if (!stale) page.clear();
  showStale(null);
  byId("problem").classList.toggle("banner", stale);
  fillNotice(
    byId("problem"),
    HEADINGS[error.kind] ?? "The page has failed",
    error.message,
    error.kind === "too_slow" && page === series && "A shorter period reads fewer rows.",
    stale && `The figures below are from ${clock(shownAt)}.`,
  );
}

function showPulse() {
  const state = paused ? "Paused" : failing ? "Retrying" : "Live";
  byId("pulse").className = `pulse ${paused ? "" : failing ? "failing" : "live"}`;
  fill(byId("pulse"), shownAt === null ? state : `${state} · ${clock(shownAt)}`);
  fill(byId("pause"), paused ? "Resume" : "Pause");
}

byId("pause").addEventListener("click", () => {
  paused = !paused;
  showPulse();
  if (!paused) refresh();
});
onChange(navigate);
navigate();
