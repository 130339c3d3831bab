// The server's JSON routes.

import { queryString } from "./address.js";
import { byId, fill } from "./dom.js";
import { useZone } from "./format.js";

const PATIENCE_MS = 120_000;

export class Problem extends Error {
  constructor(kind, message) {
    super(message);
    this.kind = kind;
  }
}

/** Rejects with a Problem, or with the signal's reason once the answer is no longer wanted. */
export async function ask(route, query, signal) {
  let body;
  try {
    const options = { signal: AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]) };
    body = await (await fetch(`api/${route}?${queryString(query)}`, options)).json();
  } catch (error) {
    signal.throwIfAborted();
    if (error.name === "TimeoutError") throw new Problem("too_slow", "No answer came within two minutes.");
    throw new Problem("server_down", "Check that `eci dashboard` is still running.");
  }
  signal.throwIfAborted();
  useZone(body.zone);
  fill(byId("context"), `App ${body.app} · times in ${body.zone}`);
  if (body.problem) throw new Problem(body.problem, body.message);
  return body;
}
