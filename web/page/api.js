// The program's JSON, and how to ask for it.

/** @typedef {{estimate: number, lower: number, upper: number}} Estimate */
/** @typedef {Record<string, string | number | null>} Key */
/** @typedef {Estimate & {key: Key}} Row */
/** @typedef {{start: string | null, end: string | null, seconds: number}} Time */
/** @typedef {Time & {rows: Estimate[], other: Estimate}} Step */
/** @typedef {"packets" | "bytes"} Measure */
/** @typedef {"receive" | "drop" | "upcall"} Point */
/**
 * @typedef {Time & {
 *   hosts: string[], missing_hosts: {host: string, cause: string}[], packets: number, bytes: number,
 *   estimated: string[], counted: string, bounds: string, notes: string[], by: Measure,
 *   at?: Point, reasons?: Record<string, Record<Measure, number>>
 * }} Answer
 */
/** @typedef {Answer & {rows: Row[], other: Estimate, timeline?: Step[], per_host?: (Answer & {host: string})[]}} Top */
/** @typedef {Answer & {rows: Row[], after: Time}} Changers */
/** @typedef {Answer & {rows: Row[]}} Ranking */
/** @typedef {Answer & {distinct: Estimate, entropy_bits: Estimate | null}} Summary */
/** @typedef {Answer & {sizes: {size: number, flows: number}[]}} Sizes */
/** @typedef {{live: boolean, monitors: {name: string, options: string | null, at: Point}[]}} Source */
/** @typedef {Record<string, string | boolean>} Options */

/**
 * An option that is empty or false is left out.
 * @param {string} query
 * @param {Options} options
 */
export function address(query, options) {
  const given = Object.entries(options).filter(([, value]) => value);
  const search = new URLSearchParams(
    given.map(([name, value]) => [name, value === true ? "" : String(value)]),
  );
  return `api/${query}?${search.toString()}`;
}

/**
 * @template T
 * @param {string} query
 * @param {Options} options
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export async function ask(query, options, signal) {
  // A page that was opened with a password in its URL may not fetch relative to that.
  const response = await fetch(new URL(address(query, options), location.origin + location.pathname), {
    signal,
  });
  const answer = await response.json();
  if (!response.ok) {
    throw new Error(answer.error);
  }
  return answer;
}
