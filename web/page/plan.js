// Which questions a view asks.

import { askIfPossible } from "./api.js";
import * as panels from "./panels.js";
import { filtersOn, storyEnd } from "./view.js";

/** @import {Options, Point, Source, Top} from "./api.js" */
/** @import {Panel} from "./sections.js" */
/** @import {View} from "./view.js" */

/** The panels that only some views have. */
export const OPTIONAL = [
  "story",
  "peers",
  "ports",
  "flags",
  "flows",
  "drops",
  "upcalls",
  "changers",
  "sizes",
];
const DESTINATIONS = ["dst", "dst/24/64", "dst/16/48", "dst/8/32"];

/** @type {Record<string, string>} */
const TITLES = {
  "": "Largest flows",
  to_vm: "Receiving VMs",
  vm: "Sending VMs",
  dst: "Destinations",
  src: "Sources",
  "proto,dport": "Protocols and ports",
};

/** @param {string} key */
export function titleOf(key) {
  return TITLES[key] ?? (key.startsWith("dst/") ? "Destination networks" : `Traffic by ${key}`);
}

/**
 * The options that all of a view's questions have.
 * @param {View} view
 * @returns {Options}
 */
export function sharedOptions({ monitor, by, filter, host, last, since, until }) {
  return { monitor, by, filter, host, last: last !== "all" && last, since, until };
}

/**
 * The chart's key. Unless the user has chosen, it is the first whose largest rows have half of
 * the traffic. The empty key is the monitor's own.
 * @param {Source} source
 * @param {View} view
 * @param {AbortSignal} signal
 */
export async function chooseKey(source, view, signal) {
  if (view.key) {
    return view.key === "flow" ? "" : view.key;
  }
  const monitor = source.monitors.find((it) => it.name === view.monitor);
  const guests = monitor?.options?.includes("--tenants") ? ["to_vm"] : [];
  const ofAStory = filtersOn("dport") ? ["", "src/8/32"] : ["proto,dport", "proto,sport", "proto"];
  const keys = view.filter ? ofAStory : monitor?.at === "receive" ? [...guests, ...DESTINATIONS] : [];
  let best = { key: "", share: 0 };
  for (const key of keys) {
    /** @type {Top | undefined} */
    const top = await askIfPossible("top", { ...sharedOptions(view), key, n: "10" }, signal);
    /** @type {(rows?: Top["rows"]) => number} */
    const sum = (rows = []) => rows.reduce((sum, row) => sum + row.estimate, 0);
    const named = sum(top?.rows.filter((row) => row.key["to_vm"] !== null));
    const share = named / Math.max(1, sum(top?.rows) + (top?.other.estimate ?? 0));
    if (share >= 0.5) {
      return key;
    }
    best = share > best.share ? { key, share } : best;
  }
  return best.key;
}

/**
 * The panels below the chart.
 * @param {Source} source
 * @param {View} view
 * @param {string} key The chart's.
 * @param {number} seconds The length of the view's time.
 * @returns {Panel[]}
 */
export function panelsOf(source, view, key, seconds) {
  const shared = { ...sharedOptions(view), n: "8" };
  const at = source.monitors.find((it) => it.name === view.monitor)?.at ?? "receive";
  /**
   * The view's monitor if it keeps this, or else the first at the same point that does.
   * @param {RegExp} option
   */
  const monitorWith = (option) => {
    const names = source.monitors
      .filter((it) => it.at === at && option.test(it.options ?? ""))
      .map((it) => it.name);
    return names.includes(view.monitor) ? view.monitor : names[0];
  };
  /** @type {(id: string, options: Options) => Panel} */
  const ranking = (id, options) => ({
    id,
    query: "top",
    options: { ...shared, ...options },
    show: (answer) => panels.ranking(id, answer),
  });
  /** @type {(query: string, options: Options, show: Panel["show"]) => Panel} */
  const panel = (query, options, show) => ({ id: query, query, options: { ...shared, ...options }, show });
  /**
   * Beside received packets, the first monitor of drops or of upcalls has a panel.
   * @param {Point} point
   */
  const events = (point) =>
    source.monitors
      .filter((it) => it.at === point && at === "receive")
      .slice(0, 1)
      .map(({ name }) =>
        panel(`${point}s`, { monitor: name, by: "packets" }, (it) => panels.events(it, name)),
      );

  const peers = {
    monitor: monitorWith(/--distinct/) ?? view.monitor,
    key: view.spreaders,
    distinct: view.spreaders === "dst" ? "src" : "dst",
  };
  const always = [
    ...events("drop"),
    ...events("upcall"),
    panel("prefixes", { key: view.prefixes }, panels.prefixes),
    panel("spreaders", peers, panels.spreaders),
  ];
  if (!view.filter) {
    const half = Math.floor(seconds / 2);
    return [
      ...always,
      panel("changers", { key, last: half > 0 && `${half}s` }, panels.changers),
      panel("sizes", { n: "" }, panels.sizes),
    ];
  }
  const flags = monitorWith(/--key \S*tcp_flags/);
  return [
    ranking("peers", { key: storyEnd() === "dst" ? "src" : "dst" }),
    ranking("ports", { key: "proto,sport" }),
    ...(flags === undefined ? [] : [ranking("flags", { monitor: flags, key: "tcp_flags" })]),
    ...(key === "" ? [] : [ranking("flows", {})]),
    ...always,
  ];
}
