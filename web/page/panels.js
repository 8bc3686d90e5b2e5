// What each panel makes of its answer.

import { COLOURS, OTHER } from "./chart.js";
import { bounds, count, duration, element, rate } from "./format.js";
import { keyColumns, link, table } from "./table.js";
import { changed } from "./view.js";

/** @import {Answer, Changers, Estimate, Ranking, Sizes, Top} from "./api.js" */
/** @import {Column} from "./table.js" */

/**
 * @param {string} title
 * @param {Answer} answer
 * @param {(amount: number) => string} format
 * @returns {Column<Estimate>[]}
 */
function sizeColumns(title, answer, format) {
  return [
    { title, show: (it) => format(it.estimate), order: (it) => it.estimate, isNumber: true },
    {
      title: `bounds (${answer.bounds})`,
      show: (it) => bounds(it, format),
      order: (it) => it.upper - it.lower,
      isNumber: true,
    },
  ];
}

/**
 * Shares are of all that matches the filter.
 * @param {Ranking & {other?: Estimate}} answer
 * @returns {Column<Estimate>[]}
 */
function rateColumns(answer) {
  const { by, seconds, rows, other } = answer;
  const whole = other ? rows.reduce((sum, row) => sum + row.estimate, other.estimate) : answer[by];
  /** @param {Estimate} it */
  const share = (it) => `${Math.min(100, (100 * it.estimate) / Math.max(whole, 1)).toFixed(1)}%`;
  return [
    { title: "share", show: share, order: (it) => it.estimate, isNumber: true },
    ...sizeColumns("rate", answer, (amount) => rate(amount, by, seconds)),
  ];
}

/** @param {Top} answer */
export function flows(answer) {
  /** @param {string} colour */
  const swatch = (colour) => {
    const made = element("span", "swatch");
    made.style.background = colour;
    return made;
  };
  const rows = answer.rows.map((row, at) => ({ ...row, colour: COLOURS[at] ?? OTHER }));
  const [keys, sizes] = [keyColumns(rows), rateColumns(answer)];
  const made = table("top", [{ title: "", show: (row) => swatch(row.colour) }, ...keys, ...sizes], rows);
  const label = Object.assign(element("td", "", "other"), { colSpan: keys.length || 1 });
  const cells = sizes.map(({ show }) => element("td", "number", show(answer.other)));
  made.append(element("tfoot", "", element("tr", "", element("td", "", swatch(OTHER)), label, ...cells)));
  return rows.length > 0 ? made : element("p", "note", "No flows.");
}

/**
 * @param {string} name
 * @param {Top} answer
 */
export function ranking(name, answer) {
  const { rows } = answer;
  return rows.length > 0
    ? table(name, [...keyColumns(rows), ...rateColumns(answer)], rows)
    : element("p", "note", "No flows.");
}

/**
 * Drops or upcalls. A click leads to the view of their own monitor.
 * @param {Top} answer
 * @param {string} monitor
 */
export function events(answer, monitor) {
  const { rows, at, packets, seconds } = answer;
  const more = { monitor, by: "packets" };
  const reasons = reasonRates(answer).map(([reason, text]) => `${reason} ${text}`);
  const all = `${rate(packets, "packets", seconds)} in all${reasons.length > 0 ? ": " : ""}${reasons.join(", ")}`;
  return packets === 0
    ? element("p", "note", `No ${at ?? ""}s.`)
    : element(
        "div",
        "",
        element("p", "", link(all, changed({ ...more, key: "" }))),
        rows.length > 0
          ? table(`${at ?? ""}s`, [...keyColumns(rows, more), ...rateColumns(answer)], rows)
          : "",
      );
}

/**
 * Each reason for drops with its rate of packets, most first.
 * @param {Answer} answer
 * @returns {[string, string][]}
 */
export function reasonRates({ reasons = {}, seconds }) {
  return Object.entries(reasons)
    .toSorted(([, a], [, b]) => b.packets - a.packets)
    .map(([reason, { packets }]) => [reason, rate(packets, "packets", seconds)]);
}

/** @param {Changers} answer */
export function changers(answer) {
  const { rows, by, after } = answer;
  /** @param {number} amount */
  const signed = (amount) => (amount > 0 ? "+" : "") + rate(amount, by, after.seconds);
  const [change] = sizeColumns("change", answer, signed);
  /** @type {Column<Estimate>} */
  const error = {
    title: `error (${answer.bounds})`,
    show: (it) =>
      it.lower === it.upper
        ? "exact"
        : `±${rate(Math.max(it.upper - it.estimate, it.estimate - it.lower), by, after.seconds)}`,
    isNumber: true,
  };
  const time = element("p", "note", `The last ${duration(after.seconds)} against the time before.`);
  return rows.length > 0 && change
    ? element("div", "", table("changers", [...keyColumns(rows), change, error], rows), time)
    : element("p", "note", "No changes.");
}

/** @param {Ranking} answer */
export function spreaders(answer) {
  const { rows } = answer;
  return rows.length > 0
    ? table("spreaders", [...keyColumns(rows), ...sizeColumns("peers", answer, count)], rows)
    : element("p", "note", "No spreaders.");
}

/** @param {Ranking} answer */
export function prefixes(answer) {
  const { rows } = answer;
  return rows.length > 0
    ? table("prefixes", [...keyColumns(rows), ...rateColumns(answer)], rows)
    : element("p", "note", "No network is large.");
}

/**
 * Each class is four times as wide as the one before, and its bar is logarithmic.
 * @param {Sizes} answer
 */
export function sizes(answer) {
  /** @type {Map<number, number>} */
  const classes = new Map();
  for (const { size, flows } of answer.sizes) {
    const most = 4 ** Math.ceil(Math.log2(size) / 2);
    classes.set(most, (classes.get(most) ?? 0) + flows);
  }
  /** @param {[number, number]} it */
  const bar = ([, flows]) => {
    const made = element("span", "bar");
    made.style.width = `${(100 * Math.log1p(flows)) / Math.log1p(Math.max(...classes.values()))}%`;
    return made;
  };
  return table(
    "sizes",
    [
      {
        title: "packets",
        show: ([most]) => (most === 1 ? "1" : `${count(most / 4 + 1)} to ${count(most)}`),
        order: ([most]) => most,
      },
      { title: "flows", show: ([, flows]) => count(flows), order: ([, flows]) => flows, isNumber: true },
      { title: "", show: bar },
    ],
    [...classes],
  );
}

/**
 * @param {Top} answer
 * @param {Top["per_host"]} each
 */
export function hosts(answer, each = []) {
  const causes = new Map(answer.missing_hosts.map(({ host, cause }) => [host, cause]));
  const own = new Map(each.map((it) => [it.host, it]));
  /** @type {(by: "packets" | "bytes") => Column<string>} */
  const now = (by) => ({
    title: `${by} now`,
    show: (host) => (own.has(host) ? rate(own.get(host)?.[by] ?? 0, by, own.get(host)?.seconds ?? 0) : ""),
    order: (host) => own.get(host)?.[by] ?? 0,
    isNumber: true,
  });
  /** @type {Column<string>[]} */
  const columns = [
    { title: "host", show: (host) => link(host, changed({ host })), order: (host) => host },
    {
      title: "state",
      show: (host) => element("span", causes.has(host) ? "missing" : "", causes.get(host) ?? "complete"),
      order: (host) => causes.get(host) ?? "",
    },
    ...(own.size > 0 ? [now("bytes"), now("packets")] : []),
  ];
  return table("hosts", columns, [...new Set([...causes.keys(), ...answer.hosts])]);
}
