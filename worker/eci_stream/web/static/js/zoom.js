// The stretch of time that the band chart shows. In the address it is `from` and `to`; without them it follows the data.

import { change } from "./address.js";
import { Problem } from "./api.js";
import { byId } from "./dom.js";

const SHORTEST_MS = 1000;

let limits = null;
let shown = null;

/** The window in the address as [from, to], or null. */
export function chosenWindow({ from, to }) {
  if (from == null && to == null) return null;
  const range = [from, to].map((text) => (/(Z|[+-]\d\d:\d\d)$/.test(text) ? Date.parse(text) : NaN));
  if (range[0] < range[1]) return range;
  throw new Problem("bad_request", "`from` and `to` must be times like 2026-03-01T12:30:00Z, in that order.");
}

/** Tells the controls what is on screen, and the period that they may move within. */
export function settle(range, period) {
  shown = range;
  limits = period;
}

export function show(from, to, options) {
  const [first, last] = limits;
  const span = Math.max(Math.min(to - from, last - first), SHORTEST_MS);
  const start = Math.max(Math.min(from, last - span), first);
  shown = [start, start + span];
  const text = (ms) => new Date(ms).toISOString().replace(".000", "");
  const end = Math.min(Math.ceil((start + span) / 1000) * 1000, Math.max(last, start + 1));
  change({ from: text(Math.floor(start / 1000) * 1000), to: text(end) }, options);
}

function move(scale, shift, centre = (shown[0] + shown[1]) / 2) {
  const span = shown[1] - shown[0];
  const middle = centre + shift * span;
  show(middle - (scale * span) / 2, middle + (scale * span) / 2, { replace: true });
}

export const centreOn = (time) => shown && move(1, 0, time);

export const moves = {
  "earlier": () => shown && move(1, -0.5),
  "later": () => shown && move(1, 0.5),
  "zoom-in": (time) => shown && move(0.5, 0, time),
  "zoom-out": () => shown && move(2, 0),
  "latest": () => change({ from: null, to: null }),
};

for (const [id, action] of Object.entries(moves)) byId(id).addEventListener("click", () => action());
