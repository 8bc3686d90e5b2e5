// Alerts, spikes, and what a story comes to.

import { duration, element, keyText, localPeriod, localTime, rate, scaled, secondsOf } from "./format.js";
import { link, table } from "./table.js";
import { changed, period, storyEnd, terms, termsOf } from "./view.js";

/** @import {Alert, Measure, Slot, Top} from "./api.js" */
/** @typedef {{by: Measure, start: number, end: number, perSecond: number, times: number}} Spike */

const MAX_ALERTS = 100;
const MAX_SPIKES = 6;
/** A spike has this many times the usual rate. */
const SPIKE_FACTOR = 1.5;
/** A link to a spike or an alert shows this many seconds on either side. */
const MARGIN = 20;
/** An alert that has not cleared is shown for at most this many seconds. */
const OPEN_ALERT_SECONDS = 600;

/** @param {Alert} alert */
function alertStory({ key, since, until, unit, at, monitor }) {
  const start = secondsOf(since);
  const end = until ? secondsOf(until) + MARGIN : Math.min(start + OPEN_ALERT_SECONDS, Date.now() / 1000);
  return changed({
    ...period(start - MARGIN, Math.max(end, start + 1)),
    filter: termsOf(key).join(","),
    key: "",
    by: unit === "bit/s" ? "bytes" : "packets",
    // The first monitor of received packets usually keeps more fields than one that is made for a rule.
    monitor: at ? monitor : "",
  });
}

/** @param {Alert[]} all Newest first. */
export function alerts(all) {
  if (all.length === 0) {
    return element("p", "note", "No alert has fired.");
  }
  /** @param {Alert} it */
  const length = (it) => secondsOf(it.until) - secondsOf(it.since);
  return table(
    "alerts",
    [
      {
        title: "since",
        show: (it) => link(localTime(secondsOf(it.since)), alertStory(it)),
        order: (it) => it.since,
      },
      { title: "rule", show: (it) => it.rule, order: (it) => it.rule },
      { title: "about", show: (it) => keyText(it.key) || "all traffic" },
      { title: "value", show: (it) => scaled(it.estimate, it.unit), isNumber: true },
      {
        title: "lasted",
        show: (it) => (it.until ? duration(length(it)) : element("span", "missing", "not cleared")),
        isNumber: true,
      },
    ],
    all.slice(0, MAX_ALERTS),
  );
}

/**
 * @param {Slot[]} slots
 * @param {Measure} by
 * @returns {Spike[]}
 */
function spikesBy(slots, by) {
  const peaks = slots.map((slot) => slot[`peak_${by}`]);
  const rates = peaks.map((peak) => peak.amount / peak.seconds);
  const usual = rates.toSorted((a, b) => a - b)[Math.floor(rates.length / 2)] ?? 0;
  /** @type {Spike[]} */
  const found = [];
  peaks.forEach((peak, at) => {
    const [perSecond = 0, start, last] = [rates[at], secondsOf(peak.start), found.at(-1)];
    if (perSecond <= SPIKE_FACTOR * usual) {
      return;
    }
    const spike = { by, start, end: start + peak.seconds, perSecond, times: perSecond / usual };
    if (last && (rates[at - 1] ?? 0) > SPIKE_FACTOR * usual) {
      Object.assign(last, {
        ...(perSecond > last.perSecond ? spike : last),
        start: last.start,
        end: spike.end,
      });
    } else {
      found.push(spike);
    }
  });
  return found;
}

/** @param {Slot[]} slots */
export function spikes(slots) {
  const all = [...spikesBy(slots, "packets"), ...spikesBy(slots, "bytes")];
  if (all.length === 0) {
    return element("p", "note", "No second stands out.");
  }
  /** @param {Spike} it */
  const zoom = (it) => changed({ ...period(it.start - MARGIN, it.end + MARGIN), by: it.by });
  // Where slots are longer than a second, only each one's busiest second is known.
  const isExact = slots.every((slot) => slot.seconds === slot.peak_packets.seconds);
  /** @param {Spike} it */
  const when = (it) => (isExact ? localPeriod(it.start, it.end) : localTime(it.start));
  return table(
    "spikes",
    [
      { title: "when", show: (it) => link(when(it), zoom(it)), order: (it) => it.start },
      { title: "peak", show: (it) => rate(it.perSecond, it.by, 1), isNumber: true },
      {
        title: "times the usual",
        show: (it) => (Number.isFinite(it.times) ? it.times.toFixed(1) : "from nothing"),
        isNumber: true,
      },
    ],
    all.toSorted((a, b) => b.times - a.times || b.perSecond - a.perSecond).slice(0, MAX_SPIKES),
  );
}

/** The filter's terms, each with a link that takes it away. */
export function storyTitle() {
  /** @param {string} term */
  const chip = (term) => {
    const without = changed({
      filter: terms()
        .filter((it) => it !== term)
        .join(","),
    });
    return element("span", "chip", term, Object.assign(link("×", without), { title: `Without ${term}` }));
  };
  return ["The story of", ...terms().map(chip)];
}

/**
 * When the matching traffic was highest, what it mostly was, and whether any peer stands out.
 * @param {Top} top With a timeline.
 * @param {Top | undefined} peers
 */
export function story({ timeline = [], rows, other, by }, peers) {
  /** @type {(sizes: {estimate: number}[]) => number} */
  const sum = (sizes) => sizes.reduce((sum, it) => sum + it.estimate, 0);
  /** @type {(part: number, whole: number) => string} */
  const share = (part, whole) => `${((100 * part) / Math.max(whole, 1)).toFixed(1)}%`;
  const rates = timeline.map((step) => sum([...step.rows, step.other]) / (step.seconds || Infinity));
  const most = Math.max(0, ...rates);
  const sentences = [];
  if (most > 0) {
    const peak = rates.indexOf(most);
    const first = rates.findLastIndex((it, at) => at < peak && it < most / 2) + 1;
    const end = rates.findIndex((it, at) => at > peak && it < most / 2);
    const high = timeline.slice(first, end < 0 ? undefined : end);
    const time = localPeriod(secondsOf(high[0]?.start ?? null), secondsOf(high.at(-1)?.end ?? null));
    sentences.push(
      high.length < timeline.length
        ? `It was highest from ${time}. Its busiest step averaged ${rate(most, by, 1)}.`
        : timeline.length > 1
          ? `From ${time} its busiest step averaged ${rate(most, by, 1)}, and none had under half of that.`
          : `From ${time} it averaged ${rate(most, by, 1)}. No finer steps are kept.`,
    );
  }
  if (rows[0]) {
    sentences.push(
      `The largest part is ${keyText(rows[0].key)}, with ${share(rows[0].estimate, sum([...rows, other]))}.`,
    );
  }
  if (peers) {
    const [first, whole] = [peers.rows[0], sum([...peers.rows, peers.other])];
    const peer = storyEnd() === "dst" ? "source" : "destination";
    sentences.push(
      !first || peers.notes.some((note) => note.includes("stands out"))
        ? `No ${peer} stands out.`
        : `The largest ${peer} is ${keyText(first.key)}, with ${share(first.estimate, whole)}.`,
    );
  }
  return element("p", "", rows.length > 0 ? sentences.join(" ") : "No traffic is known to match.");
}
