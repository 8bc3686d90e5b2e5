// Fills the page's panels, and says once what several of them would say.

import { address, ask } from "./api.js";
import { element, find, localTime } from "./format.js";

/** @import {Answer, Options} from "./api.js" */
/**
 * @template {Answer} [T=any]
 * @typedef {object} Panel
 * @property {string} id
 * @property {string} query
 * @property {Options} options
 * @property {(answer: T) => Node} show
 */

/**
 * The notes of each panel's answer.
 * @type {Map<string, string[]>}
 */
const notes = new Map();

/** @param {unknown} error */
export const failure = (error) =>
  element("p", "error", error instanceof Error ? error.message : String(error));

const UTC_TIME = /\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z/g;

/**
 * Its times become local, like all others on the page.
 * @param {string} note
 */
const noteElement = (note) =>
  element("p", "note", `Note: ${note.replace(UTC_TIME, (time) => localTime(Date.parse(time) / 1000))}.`);

function showNotes() {
  const all = [...notes.values()].flat();
  const shared = new Set(all.filter((note, at) => all.indexOf(note) !== at));
  find("#notes").replaceChildren(...[...shared].map(noteElement));
  for (const [id, own] of notes) {
    const rest = own.filter((note) => !shared.has(note));
    document.querySelector(`#${id} .notes`)?.replaceChildren(...rest.map(noteElement));
  }
}

/** Marks every panel as loading, for another view. */
export function startLoading() {
  notes.clear();
  showNotes();
  document.querySelectorAll("section, #figures").forEach((it) => (it.ariaBusy = "true"));
}

/**
 * @param {string} id
 * @param {...(string | Node)} children
 */
export function setContent(id, ...children) {
  find(`#${id} .content`).replaceChildren(...children);
  Object.assign(find(`#${id}`), { ariaBusy: "false", hidden: false });
}

/**
 * Shows those of the `optional` panels that are wanted, and hides the rest.
 * @param {string[]} optional
 * @param {string[]} wanted
 */
export function showOnly(optional, wanted) {
  optional.forEach((id) => (find(`#${id}`).hidden = !wanted.includes(id)));
}

/**
 * Fills a panel with its answer or the reason that there is none.
 * @template {Answer} T
 * @param {Panel<T>} panel
 * @param {AbortSignal} signal
 * @returns {Promise<T | undefined>}
 */
export async function fill({ id, query, options, show }, signal) {
  find(`#${id} h2 a`).setAttribute("href", address(query, { ...options, timeline: false, csv: true }));
  find(`#${id} h2 a`).setAttribute("download", `${id}.csv`);
  try {
    /** @type {T} */
    const answer = await ask(query, options, signal);
    setContent(id, show(answer), element("div", "notes"));
    notes.set(id, [...new Set(answer.notes)]);
    return answer;
  } catch (error) {
    signal.throwIfAborted();
    setContent(id, failure(error));
    notes.delete(id);
    return undefined;
  } finally {
    showNotes();
  }
}
