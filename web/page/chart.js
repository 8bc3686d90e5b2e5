// The largest flows and all others, stacked over time.

import { fieldText, find, scaled } from "./format.js";

/** @import {Top} from "./api.js" */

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
const HEIGHT = 230;

/** @type {uPlot | undefined} */
let plot;

addEventListener("resize", () => plot?.setSize({ width: find("#chart").clientWidth, height: HEIGHT }));

export function clearChart() {
  plot?.destroy();
  plot = undefined;
}

/** @param {Top} top */
export function drawChart({ timeline = [], rows, by }) {
  clearChart();
  const steps = timeline.filter((step) => step.seconds > 0);
  const [scale, unit] = by === "bytes" ? [8, "bit/s"] : [1, "pps"];
  const shown = Math.min(rows.length, COLOURS.length);
  /** @type {number[]} */
  const times = [];
  /** @type {(number | null)[][]} */
  const stacks = Array.from({ length: shown + 1 }, () => []);
  for (const step of steps) {
    const start = Date.parse(step.start ?? "") / 1000;
    // Time that has no snapshots is a gap, not a rate of zero.
    if (start - (times.at(-1) ?? start) > step.seconds / 2) {
      times.push(start - step.seconds / 4);
      stacks.forEach((stack) => stack.push(null));
    }
    times.push(Math.max(start, times.at(-1) ?? 0), start + step.seconds);
    const sizes = [...step.rows, step.other].map((size) => (scale * size.estimate) / step.seconds);
    stacks.forEach((stack, at) => {
      const height = sizes.slice(0, at < shown ? at + 1 : undefined).reduce((sum, size) => sum + size);
      stack.push(height, height);
    });
  }
  if (times.length === 0) {
    return;
  }
  const container = find("#chart");
  const axis = {
    stroke: getComputedStyle(container).color,
    grid: { stroke: "#8882" },
    ticks: { show: false },
  };
  const isLong = (times.at(-1) ?? 0) - (times[0] ?? 0) > 86400;
  /** @param {number} time */
  const clock = (time) =>
    new Date(time * 1000)
      .toISOString()
      .slice(isLong ? 5 : 11, isLong ? 16 : 23)
      .replace("T", " ")
      .replace(".000", "");
  const labels = [
    ...rows.slice(0, shown).map(({ key }) =>
      Object.entries(key)
        .map(([field, value]) => fieldText(field, value))
        .join(" "),
    ),
    "other",
  ];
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
    it.over.title = at < 0 ? "" : `${labels[at] ?? ""}: ${scaled(size, unit)}`;
  };
  plot = new uPlot(
    {
      width: container.clientWidth,
      height: HEIGHT,
      legend: { show: false },
      cursor: { points: { show: false }, drag: { x: false } },
      tzDate: (time) => uPlot.tzDate(new Date(time * 1000), "Etc/UTC"),
      scales: { y: { range: (_it, _least, most) => [0, 1.05 * most || 1] } },
      axes: [
        { ...axis, size: 30, space: 110, values: (_, ticks) => ticks.map(clock) },
        { ...axis, size: 90, values: (_, ticks) => ticks.map((tick) => scaled(tick, unit)) },
      ],
      series: [{}, ...series.toReversed()],
      hooks: { setCursor: [describe] },
    },
    [times, ...stacks.toReversed()],
    container,
  );
}
