// The largest rows and all others, stacked over time, with the busiest seconds and the alerts.

import { find, keyText, preciseLocalTime, scaled, secondsOf } from "./format.js";
import { changed, go, period } from "./view.js";

/** @import {Alert, Step, Top} from "./api.js" */
/** @import {View} from "./view.js" */
/** @typedef {{start: number, end: number}} Span */

export const COLOURS = [
  "#3b7dd8",
  "#ef8a2c",
  "#38a169",
  "#d6455d",
  "#8e63ce",
  "#1fa8b5",
  "#d4b016",
  "#d868b0",
  "#8a6b4f",
  "#7ba428",
];
export const OTHER = "#aab2bd";
const ALERT = "#e5484d";
const HEIGHT = 230;
/** A shorter drag is taken for a click. */
const MIN_DRAG = 5;

/** @type {uPlot | undefined} */
let plot;

addEventListener("resize", () => plot?.setSize({ width: find("#chart").clientWidth, height: HEIGHT }));

export function clearChart() {
  plot?.destroy();
  plot = undefined;
  delete find("#chart").dataset["hint"];
}

/**
 * Two points for each step, and at each the height of the first rows, and last of all traffic.
 * @param {Step[]} steps
 * @param {number} shown How many rows have a stack of their own.
 * @param {number} scale
 */
function stacked(steps, shown, scale) {
  /** @type {number[]} */
  const times = [];
  /** @type {(number | null)[][]} */
  const stacks = Array.from({ length: shown + 1 }, () => []);
  for (const step of steps) {
    const [start, end, last] = [secondsOf(step.start), secondsOf(step.end), times.at(-1)];
    // Time that has no snapshots is a gap, not a rate of zero.
    if (last !== undefined && start - last > step.seconds / 2) {
      times.push((last + start) / 2);
      stacks.forEach((stack) => stack.push(null));
    }
    times.push(Math.max(start, last ?? 0), Math.max(end, last ?? 0));
    const sizes = [...step.rows, step.other].map((size) => (scale * size.estimate) / step.seconds);
    stacks.forEach((stack, at) => {
      const height = sizes.slice(0, at < shown ? at + 1 : undefined).reduce((sum, size) => sum + size);
      stack.push(height, height);
    });
  }
  return { times, stacks };
}

/**
 * @param {uPlot} plot
 * @param {(Span & {height: number})[]} peaks
 * @param {Span[]} alerts
 * @param {string} colour That of the line.
 */
function drawMarks(plot, peaks, alerts, colour) {
  const { ctx, bbox } = plot;
  /** @param {number} time */
  const x = (time) => plot.valToPos(time, "x", true);
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.beginPath();
  peaks.forEach(({ start, end, height }, at) => {
    const y = plot.valToPos(height, "y", true);
    ctx[peaks[at - 1]?.end === start ? "lineTo" : "moveTo"](x(start), y);
    ctx.lineTo(x(end), y);
  });
  Object.assign(ctx, { strokeStyle: colour, lineWidth: devicePixelRatio, fillStyle: ALERT });
  ctx.stroke();
  for (const { start, end } of alerts) {
    const width = Math.max(x(end) - x(start), 3 * devicePixelRatio);
    ctx.globalAlpha = 0.12;
    ctx.fillRect(x(start), bbox.top, width, bbox.height);
    ctx.globalAlpha = 1;
    ctx.fillRect(x(start), bbox.top, width, 5 * devicePixelRatio);
  }
  ctx.restore();
}

/** @param {uPlot} plot */
function zoomToSelection(plot) {
  const { left, width } = plot.select;
  if (width >= MIN_DRAG) {
    go(changed(period(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"))));
  }
}

/**
 * @param {Top} top
 * @param {Alert[]} alerts
 * @param {View} view
 */
export function drawChart({ timeline = [], total_timeline: slots = [], rows, by }, alerts, view) {
  // A new chart would end the user's drag.
  if (plot && plot.select.width > 0 && find("#chart").matches(":active")) {
    return;
  }
  clearChart();
  const steps = timeline.filter((step) => step.seconds > 0);
  const [scale, unit] = by === "bytes" ? [8, "bit/s"] : [1, "pps"];
  const shown = Math.min(rows.length, COLOURS.length);
  const { times, stacks } = stacked(steps, shown, scale);
  const [first, last] = [times[0], times.at(-1)];
  if (first === undefined || last === undefined) {
    return;
  }
  // The answer may have had to widen, but the totals of each second are there for the time asked.
  const start = Math.max(first, secondsOf(view.since) || first);
  const end = Math.min(last, secondsOf(view.until) || last);
  const hidesSeconds = steps.some((step) => step.seconds > 1.5 * (slots[0]?.peak_bytes.seconds ?? Infinity));
  const peaks = (view.filter || !hidesSeconds ? [] : slots).map((slot) => {
    const { amount, seconds } = slot[`peak_${by}`];
    return { start: secondsOf(slot.start), end: secondsOf(slot.end), height: (scale * amount) / seconds };
  });
  const marks = alerts.map((it) => ({
    ...it,
    start: secondsOf(it.since),
    end: it.until ? secondsOf(it.until) : end,
  }));

  const container = find("#chart");
  const colour = getComputedStyle(container).color;
  const axis = { stroke: colour, grid: { stroke: "#8882" }, ticks: { show: false } };
  const [from, to] = end - start > 43200 ? [5, 16] : [11, 23];
  /** @param {number} time */
  const clock = (time) => preciseLocalTime(time).slice(from, to).replace(".000", "");
  const labels = [...rows.slice(0, shown).map(({ key }) => keyText(key)), "other"];
  // The highest is drawn first, so that each lower one covers its own part.
  const series = stacks.map((_, at) => ({
    fill: at < shown ? COLOURS[at] : OTHER,
    stroke: "#0000",
    width: 0,
    points: { show: false },
  }));
  /** @param {uPlot} it */
  const describe = (it) => {
    const [index, height] = [it.cursor.idx ?? 0, it.posToVal(it.cursor.top ?? 0, "y")];
    const at = stacks.findIndex((stack) => (stack[index] ?? 0) >= height);
    const size = (stacks[at]?.[index] ?? 0) - (stacks[at - 1]?.[index] ?? 0);
    const [before = 0, after = 0] = [-MIN_DRAG, MIN_DRAG].map((by) =>
      it.posToVal((it.cursor.left ?? 0) + by, "x"),
    );
    const near = marks.filter((mark) => mark.start <= after && mark.end >= before).slice(0, 5);
    const lines = near.map(({ rule, key }) => `alert ${rule} ${keyText(key)}`);
    it.over.title = [...(at < 0 ? [] : [`${labels[at] ?? ""}: ${scaled(size, unit)}`]), ...lines].join("\n");
  };
  const highest = Math.max(0, ...peaks.map((peak) => peak.height));
  plot = new uPlot(
    {
      width: container.clientWidth,
      height: HEIGHT,
      legend: { show: false },
      // The last label of the time axis needs this room.
      padding: [12, 36, 0, 0],
      cursor: { points: { show: false }, drag: { x: true, setScale: false } },
      scales: {
        x: { range: start < end ? [start, end] : [first, last] },
        y: { range: (_it, _least, most) => [0, 1.05 * Math.max(most, highest) || 1] },
      },
      axes: [
        { ...axis, size: 36, gap: 12, space: 110, values: (_, ticks) => ticks.map(clock) },
        { ...axis, size: 85, values: (_, ticks) => ticks.map((tick) => scaled(tick, unit)) },
      ],
      series: [{}, ...series.toReversed()],
      hooks: {
        setCursor: [describe],
        setSelect: [zoomToSelection],
        draw: [(it) => drawMarks(it, peaks, marks, colour)],
      },
    },
    [times, ...stacks.toReversed()],
    container,
  );
  const hasAlerts = marks.some((mark) => mark.start <= end && mark.end >= start);
  container.dataset["hint"] = [
    "Drag to zoom.",
    peaks.length > 0 ? "The line is the busiest second of all traffic." : "",
    hasAlerts ? "Red marks an alert." : "",
  ].join(" ");
}
