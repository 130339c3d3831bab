// A series' health, as `eci.health` has it. Its sentence may quote users' text, so it is shown as it is.

import { byId, element, fill, lightBadge, withCode } from "./dom.js";
import { moment } from "./format.js";

const capital = (word) => word[0].toUpperCase() + word.slice(1);

/** Undefined unless the feed is in trouble. */
export const troubleName = (health) => (health?.light ? capital(health.state) : undefined);
export const troubleBadge = (health) => (health?.light ? lightBadge(health.light, troubleName(health)) : null);

export function describeHealth({ state, since, detail, light }) {
  const name = light ? `${state} since ${moment(Date.parse(since))}` : state;
  return [element("b", "", name), " · ", element("bdi", "", detail)];
}

export function showHealth(health) {
  const line = byId("health");
  line.hidden = !health;
  line.className = health?.light ? `card caution ${health.light}` : "quiet";
  if (health) fill(line, ...describeHealth(health));
}

export function showStale(why) {
  byId("stale").hidden = !why;
  fill(byId("stale"), ...withCode(why ?? ""));
}
