// The open images, and the one loop that works on them. It asks for a single small step at a time,
// always for the settings of that moment, so stale work is never queued.

import { callOn, close } from "./server.js";
import * as viewer from "./viewer.js";

export const state = { items: [], current: null, texture: 0, paused: false };
export const changes = new EventTarget();
// Replaced whenever the viewer is to show another image.
let canvas = { item: null };
let running = false;

export const wishOf = (item) => ({ strength: item.strength, texture: state.texture });
const labelOf = (item) => JSON.stringify(wishOf(item));
const isWhole = (count, item) => count?.label === labelOf(item) && count.have === count.total;
export const isDone = (item) => isWhole(item.progress, item) && (item !== state.current || isWhole(canvas.painted, item));
export const shareOf = (item) => (item.progress?.label === labelOf(item) ? item.progress.have / item.progress.total : 0);

export function add(files) {
  const items = [...files].map((file) => ({ file, strength: null, notes: [] }));
  state.items.push(...items);
  if (items.length) select(items[0]);
}

export function select(item) {
  state.current = item;
  canvas = { item };
  viewer.clear();
  resume();
}

export function remove(item) {
  const place = state.items.indexOf(item);
  state.items.splice(place, 1);
  close(item);
  item === state.current ? select(state.items[place] ?? state.items.at(-1) ?? null) : announce();
}

export function retry(item) {
  close(item);
  Object.assign(item, { salvage: item.salvage || item.error.salvageable, error: null, progress: null });
  select(item);
}

export function pause() {
  state.paused = true;
  announce();
}

export async function resume() {
  state.paused = false;
  announce();
  if (running) return;
  running = true;
  for (let item; !state.paused && (item = nextItem()); announce()) {
    await step(item).catch((error) => (item.error = error));
  }
  running = false;
}

// Resolves to true once all these are done or have failed, and to false if the person cancels.
export function finished(items) {
  resume();
  return new Promise((resolve) => {
    const check = () => {
      const isOver = items.every((item) => item.error || isDone(item) || !state.items.includes(item));
      isOver || state.paused ? resolve(isOver) : changes.addEventListener("change", check, { once: true });
    };
    check();
  });
}

function announce() {
  changes.dispatchEvent(new Event("change"));
}

function nextItem() {
  return [state.current, ...state.items].find((item) => item && !item.error && !isDone(item));
}

async function step(item) {
  const own = canvas.item === item ? canvas : null;
  if (own && !own.isShown) {
    const bitmap = await createImageBitmap(await (await callOn(item, "before")).blob());
    if (own === canvas) viewer.show(bitmap);
    own.isShown = true;
  } else if (!item.found) {
    item.found = await (await callOn(item, "found")).json();
  } else {
    await nextTile(item, own);
  }
}

async function nextTile(item, own) {
  // The server keeps one wish alone, so what was painted counts only while the wish has stood.
  const label = labelOf(item), key = item.key, painted = own?.painted;
  const have = painted?.label === label && painted.key === key ? painted.have : 0;
  const response = await callOn(item, "tile", { ...wishOf(item), ...(own && { have, focus: viewer.focus() }) });
  const tile = JSON.parse(response.headers.get("X-Tile"));
  item.progress = { label, have: tile.have, total: tile.total };
  if (!own) return;
  const bitmap = await createImageBitmap(await response.blob());
  if (own === canvas) viewer.paint(bitmap, tile);
  own.painted = { ...item.progress, key: item.key };
}
