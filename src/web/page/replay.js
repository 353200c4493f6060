// Replays and cancellations of many deliveries, and the words for what they did.

import { sleep } from "./dom.js";
import { ApiError } from "./http.js";
import { errorWords, number, words } from "./words.js";

/**
 * @typedef {Record<string, number>} HeldBack How many cannot be sent now, by the cause.
 * @typedef {{replayed?: number, cancelled?: number, in_flight?: number, held_back?: HeldBack, next: ?string}} Part
 * @typedef {{count: number, inFlight: number, heldBack: HeldBack}} Total
 */

const MAX_WAIT_SECONDS = 15;

/** @type {Record<string, string>} */
const CAUSES = {
  paused: "the endpoint is paused",
  endpoint_removed: "the endpoint has been removed",
  no_endpoint: "the server has no endpoint",
  not_configured: "the endpoint is not set up",
  not_verified: "the server is not verified",
  no_username: "the vote names no player",
  malformed: "the message cannot be read",
  votifier_bad_username: "Votifier cannot take the player's name",
};

/** @type {(heldBack?: HeldBack) => string[]} */
export const heldBackWords = (heldBack = {}) =>
  Object.entries(heldBack).map(
    ([code, count]) => `${number(count)} cannot be sent now, because ${CAUSES[code] ?? `of this: ${words(code)}`}.`,
  );

/** @type {(total: Total, name: (count: number) => string) => string} */
export function replayWords({ count, heldBack }, name) {
  const sent = count - Object.values(heldBack).reduce((sum, held) => sum + held, 0);
  const start = sent > 0 ? `${name(sent)} ${sent === 1 ? "is" : "are"} being sent.` : "Nothing was sent.";
  return [start, ...heldBackWords(heldBack)].join(" ");
}

/**
 * Calls for a part at a time, until none is left. A failure says how many were done before it.
 * @type {(call: (cursor: string) => Promise<Part>, progress?: (count: number) => void) => Promise<Total>}
 */
export async function inParts(call, progress) {
  /** @type {Total} */
  const total = { count: 0, inFlight: 0, heldBack: {} };
  for (let /** @type {?string} */ cursor = ""; cursor !== null; ) {
    try {
      const part = await call(cursor);
      total.count += part.replayed ?? part.cancelled ?? 0;
      total.inFlight += part.in_flight ?? 0;
      for (const [code, count] of Object.entries(part.held_back ?? {}))
        total.heldBack[code] = (total.heldBack[code] ?? 0) + count;
      cursor = part.next;
      if (cursor !== null) progress?.(total.count);
    } catch (error) {
      if (
        !(
          error instanceof ApiError &&
          error.status === 429 &&
          error.waitSeconds > 0 &&
          error.waitSeconds <= MAX_WAIT_SECONDS
        )
      ) {
        const why = errorWords(error, `${total.count ? "More" : "Some"} may have been done. Press again for the rest.`);
        throw new Error(total.count ? `It stopped after ${number(total.count)}. ${why}` : why);
      }
      await sleep(error.waitSeconds * 1000);
    }
  }
  return total;
}
