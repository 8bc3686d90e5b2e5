// The figures above the chart. They are of the traffic that matches the filter.

import { askIfPossible } from "./api.js";
import { bounds, count, element, rate, scaled } from "./format.js";
import { reasonRates } from "./panels.js";

/** @import {Estimate, Measure, Options, Ranking, Summary, Top} from "./api.js" */

/** @type {(title: string, value: string, detail?: string, className?: string) => HTMLElement} */
const tile = (title, value, detail = "", className = "") =>
  element(
    "div",
    "",
    element("dt", "", title),
    element("dd", className, value),
    element("dd", "detail", detail),
  );

/**
 * @param {string} title
 * @param {Estimate | null | undefined} size
 * @param {(amount: number) => string} format
 */
const estimateTile = (title, size, format) =>
  size ? tile(title, format(size.estimate), bounds(size, format)) : tile(title, "unknown");

/**
 * @param {Top} top
 * @param {Options} shared The options of the view.
 * @param {AbortSignal} signal
 */
export async function tiles(top, shared, signal) {
  /** @param {Measure} by */
  const total = async (by) => {
    const title = `${shared["filter"] ? "Matching" : "All"} ${by === "bytes" ? "traffic" : `${top.at ?? "packet"}s`}`;
    /** @param {number} amount */
    const format = (amount) => rate(amount, by, top.seconds);
    if (!shared["filter"]) {
      return tile(title, format(top[by]), top.estimated.includes(by) ? "estimated" : "exact");
    }
    /** @type {Ranking | undefined} */
    const sum = await askIfPossible("flow", { ...shared, by }, signal);
    return sum
      ? estimateTile(title, sum.rows[0], (amount) => rate(amount, by, sum.seconds))
      : tile(title, "unknown");
  };
  /** @type {[HTMLElement, HTMLElement, Summary | undefined]} */
  const [bytes, packets, summary] = await Promise.all([
    total("bytes"),
    total("packets"),
    askIfPossible("summary", shared, signal),
  ]);
  const missing = top.missing_hosts.length;
  return [
    bytes,
    packets,
    ...reasonRates(top).map(([why, text]) =>
      tile(why, text, shared["filter"] ? "before the filter" : "exact"),
    ),
    // Under a filter, most monitors know neither.
    ...(shared["filter"] && !summary?.distinct
      ? []
      : [
          estimateTile("Distinct flows", summary?.distinct, (amount) => scaled(amount, "")),
          estimateTile("Entropy", summary?.entropy_bits, (amount) => `${amount.toFixed(2)} bits`),
        ]),
    tile("Counted", top.counted),
    tile("Hosts", missing ? `${missing} missing` : count(top.hosts.length), "", missing ? "missing" : ""),
  ];
}
