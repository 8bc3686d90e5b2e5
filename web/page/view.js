// The view, which lives in the URL alone.

/**
 * @typedef {Record<
 *   "monitor" | "last" | "since" | "until" | "key" | "by" | "filter" | "host" | "spreaders" | "prefixes" | "sort",
 *   string
 * >} View
 */
/** @import {Key, Source} from "./api.js" */

/**
 * @param {Source} source
 * @returns {View}
 */
export function current(source) {
  const search = new URLSearchParams(location.search);
  /** @type {(name: string, usual?: string) => string} */
  const get = (name, usual = "") => search.get(name) ?? usual;
  const end = storyEnd();
  const hasPeriod = search.has("since") || search.has("until");
  return {
    monitor: get("monitor", source.monitors[0]?.name),
    last: hasPeriod ? "" : get("last", source.live ? "1m" : "all"),
    since: get("since"),
    until: get("until"),
    key: get("key"),
    by: get("by", "bytes"),
    filter: get("filter"),
    host: get("host"),
    spreaders: get("spreaders", end),
    prefixes: get("prefixes", end === "dst" ? "src" : "dst"),
    sort: get("sort"),
  };
}

/**
 * The URL of the view with these changes.
 * @param {Record<string, string>} changes
 */
export function changed(changes) {
  const search = new URLSearchParams(location.search);
  for (const [name, value] of Object.entries(changes)) {
    if (value) {
      search.set(name, value);
    } else {
      search.delete(name);
    }
  }
  return `?${search.toString()}`;
}

/**
 * A value as a filter takes it.
 * @param {string | number | null} value
 */
function quoted(value) {
  const text = String(value ?? "none");
  const isPlain = value === null || (text !== "none" && /^[-\w.:/#@]+$/.test(text));
  return isPlain ? text : `"${text.replace(/["\\]/g, "\\$&")}"`;
}

/**
 * The terms of a filter that matches this key.
 * @param {Key} key
 */
export const termsOf = (key) => Object.entries(key).map(([field, value]) => `${field}=${quoted(value)}`);

/** The terms of the view's filter. */
export function terms() {
  return [
    ...(new URLSearchParams(location.search).get("filter")?.match(/(?:"(?:\\.|[^"\\])*"|[^,])+/g) ?? []),
  ];
}

/** @param {string[]} fields */
export const filtersOn = (...fields) => terms().some((term) => fields.includes(term.split("=")[0] ?? ""));

/** The end of the flows that the view is about: the receiver's, unless the filter names only a sender. */
export const storyEnd = () => (filtersOn("src", "vm") && !filtersOn("dst", "to_vm") ? "src" : "dst");

/**
 * The URL of the story of the flows that also have this value in this field.
 * @param {string} field
 * @param {Key} key The row that the value is in. An address means little without its network.
 * @param {Record<string, string>} more Other changes to the view.
 */
export function drilled(field, key, more = {}) {
  const isAddress = field === "src" || field === "dst";
  const fields = Object.keys(key).filter((it) => it === field || (isAddress && it === "network"));
  const others = terms().filter((term) => !fields.some((it) => term.startsWith(`${it}=`)));
  const added = termsOf(Object.fromEntries(fields.map((it) => [it, key[it] ?? null])));
  return changed({ ...more, key: "", filter: [...others, ...added].join(",") });
}

/**
 * The changes that show the whole seconds from `start` to `end`.
 * @param {number} start
 * @param {number} end
 */
export function period(start, end) {
  /** @param {number} seconds */
  const text = (seconds) => new Date(1000 * seconds).toISOString().replace(".000", "");
  return { last: "", since: text(Math.floor(start)), until: text(Math.ceil(end)) };
}

/** @param {string} url */
export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}
