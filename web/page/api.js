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
/** @typedef {{start: string, seconds: number, amount: number}} Peak */
/** @typedef {Time & Record<Measure, number> & Record<`peak_${Measure}`, Peak>} Slot */
/**
 * @typedef {Answer & {
 *   rows: Row[], other: Estimate, timeline?: Step[], total_timeline?: Slot[],
 *   per_host?: (Answer & {host: string})[]
 * }} Top
 */
/**
 * @typedef {Estimate & {
 *   state: "firing" | "cleared", rule: string, monitor: string, at?: Point, key: Key, since: string,
 *   until: string | null, unit: string
 * }} Alert
 */
/** @typedef {{monitors: (Time & {name: string, steps: {step_seconds: number, times: Time[]}[]})[]}} Info */
/** @typedef {Answer & {rows: Row[], after: Time}} Changers */
/** @typedef {Answer & {rows: Row[]}} Ranking */
/** @typedef {Answer & {distinct: Estimate, entropy_bits: Estimate | null}} Summary */
/** @typedef {Answer & {sizes: {size: number, flows: number}[]}} Sizes */
/** @typedef {{live: boolean, monitors: {name: string, options: string | null, at: Point}[]}} Source */
/** @typedef {Record<string, string | boolean>} Options */

/** The server answers this many queries at once, and refuses those that wait too long. */
const MAX_AT_ONCE = 2;
/** @type {Promise<unknown>[]} */
const lanes = Array.from({ length: MAX_AT_ONCE }, () => Promise.resolve());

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
 * @param {string} url
 * @param {AbortSignal} signal
 */
async function fetchJson(url, signal) {
  // A page that was opened with a password in its URL may not fetch relative to that.
  const response = await fetch(new URL(url, location.origin + location.pathname), { signal });
  const answer = await response.json();
  if (!response.ok) {
    throw new Error(answer.error);
  }
  return answer;
}

/**
 * Asks once an earlier question has been answered.
 * @template T
 * @param {string} query
 * @param {Options} options
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export function ask(query, options, signal) {
  const answer = (lanes.shift() ?? Promise.resolve()).then(() => fetchJson(address(query, options), signal));
  lanes.push(answer.catch(() => undefined));
  return answer;
}

/**
 * The same, for an answer that the page can do without.
 * @template T
 * @param {string} query
 * @param {Options} options
 * @param {AbortSignal} signal
 * @returns {Promise<T | undefined>}
 */
export async function askIfPossible(query, options, signal) {
  try {
    return await ask(query, options, signal);
  } catch {
    signal.throwIfAborted();
    return undefined;
  }
}
