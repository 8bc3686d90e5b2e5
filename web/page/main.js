// Asks for the view that the URL describes, and again now and then while the source is live.

import { address, ask } from "./api.js";
import { clearChart, drawChart } from "./chart.js";
import { element, find } from "./format.js";
import * as panels from "./panels.js";
import { changed, current, go } from "./view.js";

/** @import {Answer, Options, Point, Source, Summary, Top} from "./api.js" */
/** @import {View} from "./view.js" */

const REFRESH_MS = 3000;
/** Beyond this, asking for each host's rate would take too long. */
const FEW_HOSTS = 32;

const form = /** @type {HTMLFormElement} */ (find("#controls"));
let asking = new AbortController();

/** @param {unknown} error */
const failure = (error) => element("p", "error", error instanceof Error ? error.message : String(error));

/**
 * Fills a panel with its answer or the reason that there is none.
 * @template {Answer} T
 * @param {string} query
 * @param {Options} options
 * @param {(answer: T) => Node} show
 * @param {AbortSignal} signal
 * @returns {Promise<T | undefined>}
 */
async function fill(query, options, show, signal) {
  const content = find(`#${query} .content`);
  find(`#${query} h2 a`).setAttribute("href", address(query, { ...options, timeline: false, csv: true }));
  find(`#${query} h2 a`).setAttribute("download", `${query}.csv`);
  try {
    /** @type {T} */
    const answer = await ask(query, options, signal);
    content.replaceChildren(
      show(answer),
      ...answer.notes.map((note) => element("p", "note", `Note: ${note}.`)),
    );
    return answer;
  } catch (error) {
    signal.throwIfAborted();
    content.replaceChildren(failure(error));
    return undefined;
  }
}

/**
 * @param {Source} source
 * @param {View} view
 */
function setControls(source, view) {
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
    } else if (control instanceof HTMLInputElement && control.defaultValue !== value) {
      // What the user is typing stays until the view changes.
      control.defaultValue = control.value = value;
    }
  }
}

/**
 * @param {Source} source
 * @param {AbortSignal} signal
 */
async function show(source, signal) {
  const view = current(source);
  const { monitor, key, by, filter, host } = view;
  const shared = { monitor, by, filter, host, last: view.last !== "all" && view.last };
  setControls(source, view);
  const hasTenants = source.monitors.some((it) => it.name === monitor && it.options?.includes("--tenants"));
  document.querySelectorAll("option.tenants").forEach((it) => it.toggleAttribute("hidden", !hasTenants));
  const at = source.monitors.find((it) => it.name === monitor)?.at ?? "receive";
  document
    .querySelectorAll("option.drop")
    .forEach((it) => it.toggleAttribute("hidden", !it.classList.contains(at)));
  const top = await fill("top", { ...shared, key, n: "10", timeline: true }, panels.flows, signal);
  if (top) {
    drawChart(top);
  } else {
    clearChart();
    find("#figures").replaceChildren();
    find("#hosts .content").replaceChildren();
  }
  /** @param {string} time */
  const plain = (time) => time.slice(0, 19).replace("T", " ");
  find("#time").textContent = top?.start && top.end ? `${plain(top.start)} to ${plain(top.end)} UTC` : "";

  const others = source.monitors
    .filter((it) => it.at === at && it.options?.includes("--distinct"))
    .map((it) => it.name);
  const peers = {
    monitor: others.includes(monitor) ? monitor : (others[0] ?? monitor),
    key: view.spreaders,
    distinct: view.spreaders === "dst" ? "src" : "dst",
  };
  const half = Math.floor((top?.seconds ?? 0) / 2);
  const hasFew = source.live && top && top.hosts.length > 1 && top.hosts.length <= FEW_HOSTS;
  /** @type {Promise<[Summary | undefined, Top | undefined]>} */
  const extras = Promise.all([
    ask("summary", { ...shared, key }, signal).catch(() => undefined),
    hasFew
      ? ask("top", { monitor, host, n: "0", last: "1s", "per-host": true }, signal).catch(() => undefined)
      : undefined,
  ]);
  /**
   * Beside received packets, the first monitor of drops or of upcalls has a panel.
   * @param {Point} point
   */
  const events = (point) => {
    const name = at === "receive" ? source.monitors.find((it) => it.at === point)?.name : undefined;
    find(`#${point}s`).hidden = name === undefined;
    return (
      name !== undefined &&
      fill(
        `${point}s`,
        { ...shared, monitor: name, by: "packets", n: "8" },
        (/** @type {Top} */ answer) => panels.events(answer, name),
        signal,
      )
    );
  };
  await Promise.all([
    events("drop"),
    events("upcall"),
    extras.then(([summary, each]) => {
      if (top && !signal.aborted) {
        find("#figures").replaceChildren(...panels.figures(top, summary));
        find("#hosts .content").replaceChildren(panels.hosts(top, each?.per_host));
      }
    }),
    fill("changers", { ...shared, key, n: "8", last: half > 0 && `${half}s` }, panels.changers, signal),
    fill("spreaders", { ...shared, ...peers, n: "8" }, panels.spreaders, signal),
    fill("prefixes", { ...shared, key: view.prefixes, n: "8" }, panels.prefixes, signal),
    fill("sizes", { ...shared, key }, panels.sizes, signal),
  ]);
}

async function refresh() {
  asking.abort();
  asking = new AbortController();
  const [{ signal }, start] = [asking, performance.now()];
  let isLive = true;
  find("main").ariaBusy = "true";
  try {
    /** @type {Source} */
    const source = await ask("monitors", {}, signal);
    isLive = source.live;
    await show(source, signal);
  } catch (error) {
    if (signal.aborted) {
      return;
    }
    find("#figures").replaceChildren(
      element("div", "", "The server does not answer, so all below is old.", failure(error)),
    );
  }
  find("main").ariaBusy = "false";
  if (isLive) {
    // A slow view takes no more than half of the server's time.
    const timer = setTimeout(
      () => document.hidden || refresh(),
      Math.max(REFRESH_MS, performance.now() - start),
    );
    signal.addEventListener("abort", () => clearTimeout(timer));
  }
}

addEventListener("popstate", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
document.addEventListener("change", ({ target }) => {
  if (target instanceof HTMLSelectElement || target instanceof HTMLInputElement) {
    go(changed({ [target.name]: target.value }));
  }
});
form.addEventListener("submit", (event) => event.preventDefault());
document.addEventListener("click", (event) => {
  const { target } = event;
  if (
    target instanceof HTMLAnchorElement &&
    target.matches(".view") &&
    !event.ctrlKey &&
    !event.metaKey &&
    !event.shiftKey
  ) {
    event.preventDefault();
    go(target.search);
  }
});
await refresh();
