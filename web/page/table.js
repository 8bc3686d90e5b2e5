// Tables that sort by any column.

import { element, fieldText } from "./format.js";
import { changed, drilled } from "./view.js";

/** @import {Key} from "./api.js" */
/**
 * @template Item
 * @typedef {object} Column
 * @property {string} title
 * @property {(item: Item) => string | Node} show
 * @property {(item: Item) => string | number} [order]
 * @property {boolean} [isNumber]
 */

const collator = new Intl.Collator("en", { numeric: true });

/**
 * @param {string} text
 * @param {string} href
 */
export function link(text, href) {
  return Object.assign(element("a", "view", text), { href });
}

/**
 * A column for each field. A click on a value drills down to its flows.
 * @param {{key: Key}[]} rows
 * @param {Record<string, string>} more What else a click changes in the view.
 * @returns {Column<{key: Key}>[]}
 */
export function keyColumns(rows, more = {}) {
  return Object.keys(rows[0]?.key ?? {}).map((field) => ({
    title: field,
    show: ({ key }) => link(fieldText(field, key[field] ?? null), drilled(field, key, more)),
    order: ({ key }) => key[field] ?? "",
  }));
}

/**
 * The URL's `sort` is the table's name, a dot and the column's title, with a minus first for descending.
 * @template Item
 * @param {string} name
 * @param {Column<Item>[]} columns
 * @param {Item[]} items
 */
export function table(name, columns, items) {
  const [made, head, body] = [element("table", ""), element("tr", ""), element("tbody", "")];
  const headings = columns.map(({ title, isNumber, order }) =>
    element("th", isNumber ? "number" : "", order ? element("button", "", title) : title),
  );
  /** @param {Item} item */
  const line = (item) =>
    element(
      "tr",
      "",
      ...columns.map(({ show, isNumber }) => element("td", isNumber ? "number" : "", show(item))),
    );
  const fill = () => {
    const sort = new URLSearchParams(location.search).get("sort") ?? "";
    const sign = sort.startsWith("-") ? -1 : 1;
    const chosen = columns.findIndex(({ title }) => sort.replace(/^-/, "") === `${name}.${title}`);
    const order = columns[chosen]?.order ?? (() => 0);
    /** @type {(a: string | number, b: string | number) => number} */
    const compare = (a, b) =>
      typeof a === "number" && typeof b === "number" ? a - b : collator.compare(String(a), String(b));
    body.replaceChildren(...items.toSorted((a, b) => sign * compare(order(a), order(b))).map(line));
    headings.forEach((heading, at) => {
      heading.ariaSort = at === chosen ? (sign > 0 ? "ascending" : "descending") : null;
    });
  };
  headings.forEach((heading, at) => {
    heading.querySelector("button")?.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? "-" : "";
      history.replaceState(null, "", changed({ sort: `${sign}${name}.${columns[at]?.title ?? ""}` }));
      fill();
    });
  });
  fill();
  head.append(...headings);
  made.append(element("thead", "", head), body);
  return made;
}
