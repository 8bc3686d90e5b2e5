// Asks for the view that the URL describes, and again now and then while the source is live.

import { ask, askIfPossible } from "./api.js";
import { clearChart, drawChart } from "./chart.js";
import { showPeriod, showStored, showView } from "./controls.js";
import { element, find, localPeriod, secondsOf } from "./format.js";
import * as incidents from "./incidents.js";
import * as panels from "./panels.js";
import { OPTIONAL, chooseKey, panelsOf, sharedOptions, titleOf } from "./plan.js";
import { failure, fill, setContent, showOnly, startLoading } from "./sections.js";
import { tiles } from "./tiles.js";
import { current, storyEnd } from "./view.js";

/** @import {Alert, Info, Source, Top} from "./api.js" */
/** @import {View} from "./view.js" */

const REFRESH_MS = 3000;
/** A slow view takes no more than one part in this many of the server's time. */
const TIME_DIVISOR = 4;
/** The store's range is asked for this often, since that lists all of the store. */
const INFO_MS = 30_000;
/** Beyond this, asking for each host's rate would take too long. */
const FEW_HOSTS = 32;

let asking = new AbortController();
/**
 * The key that was chosen for this view stays while the view is renewed.
 * @type {string | undefined}
 */
let chosenKey;
/** @type {{info?: Info | undefined, askedAt: number}} */
const stored = { askedAt: -Infinity };

/**
 * @param {View} view
 * @param {AbortSignal} signal
 */
async function showStoredRange(view, signal) {
  if (performance.now() - stored.askedAt > INFO_MS) {
    stored.info = await askIfPossible("info", {}, signal);
    stored.askedAt = performance.now();
  }
  showStored(stored.info, view);
}

/**
 * @param {Source} source
 * @param {View} view
 * @param {Top | undefined} top
 * @param {AbortSignal} signal
 */
async function showTotals(source, view, top, signal) {
  const figures = top ? await tiles(top, sharedOptions(view), signal) : [];
  find("#figures").replaceChildren(...figures);
  find("#figures").ariaBusy = "false";
  const { monitor, host, until } = view;
  const hasFew = source.live && !until && top && top.hosts.length > 1 && top.hosts.length <= FEW_HOSTS;
  /** @type {Top | undefined} */
  const each = hasFew
    ? await askIfPossible("top", { monitor, host, n: "0", last: "1s", "per-host": true }, signal)
    : undefined;
  setContent("hosts", top ? panels.hosts(top, each?.per_host) : "");
}

/**
 * @param {Source} source
 * @param {View} view
 * @param {AbortSignal} signal
 */
async function show(source, view, signal) {
  showView(source, view);
  const key = (chosenKey ??= await chooseKey(source, view, signal));
  find("#top h2 b").textContent = titleOf(key);
  find("#peers h2 b").textContent = titleOf(storyEnd() === "dst" ? "src" : "dst");
  find("#story h2").replaceChildren(...incidents.storyTitle());
  const options = { ...sharedOptions(view), key, n: "10", timeline: true };
  /** @type {[Top | undefined, {alerts: Alert[]} | undefined]} */
  const [top, fired] = await Promise.all([
    fill({ id: "top", query: "top", options, show: panels.flows }, signal),
    askIfPossible("alerts", {}, signal),
  ]);
  if (top) {
    drawChart(top, fired?.alerts ?? [], view);
  } else {
    clearChart();
  }
  find("#time").textContent = top?.start ? localPeriod(secondsOf(top.start), secondsOf(top.end)) : "";
  showPeriod(view, top);
  setContent("spikes", incidents.spikes(top?.total_timeline ?? []));
  setContent("alerts", fired ? incidents.alerts(fired.alerts) : failure("The alerts cannot be read."));

  const wanted = panelsOf(source, view, key, top?.seconds ?? 0);
  showOnly(OPTIONAL, [...wanted.map((panel) => panel.id), ...(view.filter && top ? ["story"] : [])]);
  await Promise.all([
    showTotals(source, view, top, signal),
    ...wanted.map(async (panel) => {
      const answer = await fill(panel, signal);
      if (panel.id === "peers" && top) {
        setContent("story", incidents.story(top, answer));
      }
    }),
    showStoredRange(view, signal),
  ]);
}

async function refresh() {
  asking.abort();
  asking = new AbortController();
  const [{ signal }, start] = [asking, performance.now()];
  let changes = true;
  find("main").ariaBusy = "true";
  try {
    /** @type {Source} */
    const source = await ask("monitors", {}, signal);
    const view = current(source);
    changes = source.live && !(1000 * secondsOf(view.until) < Date.now() - REFRESH_MS);
    await show(source, view, signal);
  } catch (error) {
    if (signal.aborted) {
      return;
    }
    find("#figures").replaceChildren(
      element("div", "", "The server does not answer, so all below is old.", failure(error)),
    );
    find("#figures").ariaBusy = "false";
  }
  find("main").ariaBusy = "false";
  if (changes) {
    const timer = setTimeout(
      () => document.hidden || refresh(),
      Math.max(REFRESH_MS, (TIME_DIVISOR - 1) * (performance.now() - start)),
    );
    signal.addEventListener("abort", () => clearTimeout(timer));
  }
}

async function showAnotherView() {
  chosenKey = undefined;
  startLoading();
  await refresh();
}

addEventListener("popstate", showAnotherView);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
await showAnotherView();
