// The controls above the panels: what they show, and how they change the view.

import { duration, element, find, localPeriod, localTime, secondsOf } from "./format.js";
import { link } from "./table.js";
import { changed, go, period } from "./view.js";

/** @import {Info, Source, Time} from "./api.js" */
/** @import {View} from "./view.js" */

const RANGES = ["10s", "1m", "15m", "1h", "6h", "1d", "7d", "30d", "all"];

const form = /** @type {HTMLFormElement} */ (find("#controls"));
const periodForm = /** @type {HTMLFormElement} */ (find("#period"));
const periodFields = [...periodForm.querySelectorAll("input")];

/**
 * What the user is typing stays until the value that it replaces changes.
 * @param {HTMLInputElement} field
 * @param {string} value
 */
function setField(field, value) {
  if (field.defaultValue !== value) {
    field.defaultValue = field.value = value;
  }
}

/**
 * @param {Source} source
 * @param {View} view
 */
export function showView(source, view) {
  for (const [name, value] of Object.entries(view)) {
    const control = form.elements.namedItem(name);
    if (control instanceof HTMLSelectElement) {
      const wanted = name === "monitor" ? [...source.monitors.map((it) => it.name), value] : [value];
      for (const text of wanted) {
        if (![...control.options].some((option) => option.value === text)) {
          control.add(new Option(text, text));
        }
      }
      control.value = value;
    } else if (control instanceof HTMLInputElement) {
      setField(control, value);
    }
  }
  const monitor = source.monitors.find((it) => it.name === view.monitor);
  for (const option of document.querySelectorAll("option.tenants")) {
    option.toggleAttribute("hidden", !monitor?.options?.includes("--tenants"));
  }
  for (const option of document.querySelectorAll("option.drop")) {
    option.toggleAttribute("hidden", !option.classList.contains(monitor?.at ?? "receive"));
  }
  /** @param {string} last */
  const range = (last) =>
    Object.assign(link(last, changed({ last, since: "", until: "" })), {
      ariaCurrent: last === view.last ? "true" : null,
    });
  find("#ranges").replaceChildren("Last", ...RANGES.map(range));
}

/**
 * Fills in the fields of the absolute range, unless the user is changing them.
 * @param {View} view
 * @param {Time | undefined} shown
 */
export function showPeriod(view, shown) {
  const isEdited = periodForm.contains(document.activeElement) && view.last !== "";
  const times = [view.since || shown?.start, view.until || shown?.end].map((it) => secondsOf(it ?? null));
  periodFields.forEach((field, at) => {
    const time = times[at] ?? NaN;
    if (!isEdited) {
      setField(field, Number.isNaN(time) ? "" : localTime(time).replace(" ", "T"));
    }
  });
}

/**
 * @param {Info | undefined} info
 * @param {View} view
 */
export function showStored(info, view) {
  const stored = info?.monitors.find((it) => it.name === view.monitor);
  const place = find("#stored");
  if (!stored?.start) {
    place.replaceChildren();
    return;
  }
  const all = localPeriod(secondsOf(stored.start), secondsOf(stored.end));
  place.replaceChildren("Stored: ", link(all, changed({ last: "all", since: "", until: "" })));
  place.append(element("span", "", ` (${Intl.DateTimeFormat().resolvedOptions().timeZone})`));
  place.title = stored.steps
    .map(
      (it) =>
        `Steps of ${duration(it.step_seconds)} since ${localTime(secondsOf(it.times[0]?.start ?? null))}`,
    )
    .join("\n");
}

document.addEventListener("change", ({ target }) => {
  if ((target instanceof HTMLSelectElement || target instanceof HTMLInputElement) && target.form === form) {
    go(changed({ [target.name]: target.value }));
  }
});
form.addEventListener("submit", (event) => event.preventDefault());
periodForm.addEventListener("submit", (event) => {
  event.preventDefault();
  // A time with no zone is read as local.
  const [start = NaN, end = NaN] = periodFields.map((field) => secondsOf(field.value));
  if (!Number.isNaN(start + end)) {
    go(changed(period(start, end)));
  }
});
document.addEventListener("click", (event) => {
  const { target } = event;
  const opensElsewhere = event.ctrlKey || event.metaKey || event.shiftKey;
  if (target instanceof HTMLAnchorElement && target.matches(".view") && !opensElsewhere) {
    event.preventDefault();
    go(target.search);
  }
});
