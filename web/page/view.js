// The view, which lives in the URL alone.

/** @typedef {Record<"monitor" | "last" | "key" | "by" | "filter" | "host" | "spreaders" | "prefixes" | "sort", string>} View */
/** @import {Source} from "./api.js" */

/**
 * @param {Source} source
 * @returns {View}
 */
export function current(source) {
  const search = new URLSearchParams(location.search);
  /** @type {(name: string, usual?: string) => string} */
  const get = (name, usual = "") => search.get(name) ?? usual;
  return {
    monitor: get("monitor", source.monitors[0]?.name),
    last: get("last", source.live ? "1m" : "all"),
    key: get("key"),
    by: get("by", "bytes"),
    filter: get("filter"),
    host: get("host"),
    spreaders: get("spreaders", "dst"),
    prefixes: get("prefixes", "src"),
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
 * The URL of the flows that also have this value in this field.
 * @param {string} field
 * @param {string | number | null} value
 * @param {Record<string, string>} more Other changes to the view.
 */
export function drilled(field, value, more = {}) {
  const terms =
    new URLSearchParams(location.search).get("filter")?.match(/(?:"(?:\\.|[^"\\])*"|[^,])+/g) ?? [];
  const others = terms.filter((term) => term && !term.startsWith(`${field}=`));
  return changed({ ...more, key: "", filter: [...others, `${field}=${quoted(value)}`].join(",") });
}

/** @param {string} url */
export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}
