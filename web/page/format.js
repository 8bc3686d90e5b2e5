// Numbers for people to read, and elements. Text is only ever added as text.

/** @import {Estimate, Measure} from "./api.js" */

/** @type {Record<string, string>} */
const PROTOCOLS = {
  1: "icmp",
  2: "igmp",
  6: "tcp",
  17: "udp",
  47: "gre",
  50: "esp",
  58: "icmp6",
  132: "sctp",
};

/**
 * @template {keyof HTMLElementTagNameMap} Name
 * @param {Name} name
 * @param {string} className
 * @param {...(string | Node)} children
 */
export function element(name, className, ...children) {
  const made = document.createElement(name);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} selector
 * @returns {HTMLElement}
 */
export function find(selector) {
  const found = document.querySelector(selector);
  if (!(found instanceof HTMLElement)) {
    throw new Error(`the page has no ${selector}`);
  }
  return found;
}

/**
 * Three significant digits and an SI prefix.
 * @param {number} value
 * @param {string} unit
 */
export function scaled(value, unit) {
  const power = Math.max(0, Math.min(6, Math.floor(Math.log10(Math.abs(value) / 0.9995) / 3)));
  return `${Number((value / 1000 ** power).toPrecision(3))} ${" kMGTPE".charAt(power).trim()}${unit}`.trim();
}

/**
 * Where packets had no times, it is the amount.
 * @param {number} amount
 * @param {Measure} by
 * @param {number} seconds
 */
export function rate(amount, by, seconds) {
  if (seconds === 0) {
    return scaled(amount, by === "bytes" ? "B" : "");
  }
  return by === "bytes" ? scaled((8 * amount) / seconds, "bit/s") : scaled(amount / seconds, "pps");
}

/**
 * @param {Estimate} size
 * @param {(amount: number) => string} format
 */
export function bounds({ lower, upper }, format) {
  if (lower === upper) {
    return "exact";
  }
  return format(lower) === format(upper) ? "nearly exact" : `${format(lower)} to ${format(upper)}`;
}

/**
 * @param {string} field
 * @param {string | number | null} value
 */
export function fieldText(field, value) {
  if (value === null) {
    return "-";
  }
  if (typeof value === "number" && (field === "eth_type" || field === "tcp_flags")) {
    return `0x${value.toString(16).padStart(field === "eth_type" ? 4 : 3, "0")}`;
  }
  return (field === "proto" ? PROTOCOLS[value] : undefined) ?? String(value);
}

/** @param {number} value */
export const count = (value) => Math.round(value).toLocaleString("en");

/** @param {import("./api.js").Key} key */
export function keyText(key) {
  return Object.entries(key)
    .map(([field, value]) => fieldText(field, value))
    .join(" ");
}

/**
 * Seconds since 1970.
 * @param {string | null} time
 */
export const secondsOf = (time) => Date.parse(time ?? "") / 1000;

/**
 * The browser's local time, as in 2026-05-01 12:00:00.000.
 * @param {number} seconds
 */
export function preciseLocalTime(seconds) {
  const offset = 60 * new Date(1000 * seconds).getTimezoneOffset();
  return new Date(1000 * (seconds - offset)).toISOString().slice(0, -1).replace("T", " ");
}

/** @param {number} seconds */
export const localTime = (seconds) => preciseLocalTime(seconds).slice(0, 19);

/**
 * The second date is left out if it is the first.
 * @param {number} start
 * @param {number} end
 */
export function localPeriod(start, end) {
  const [from, to] = [localTime(start), localTime(end)];
  return `${from} to ${to.slice(from.slice(0, 10) === to.slice(0, 10) ? 11 : 0)}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  /** @type {[number, string][]} */
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [length, unit] = units.find(([length]) => seconds >= length) ?? [1, "s"];
  return `${Number((seconds / length).toPrecision(3))} ${unit}`;
}
