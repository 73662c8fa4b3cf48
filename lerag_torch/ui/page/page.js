// The controls, and what they show of the state.

import { call, callOn, close, notesOf } from "./server.js";
import * as viewer from "./viewer.js";
import * as work from "./work.js";

const $ = (id) => document.getElementById(id);
const { state } = work;
const SUFFIXES = { png: "png", jpeg: "jpg", webp: "webp", tiff: "tif" };
const rows = new Map();

const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

function say(id, text) {
  // A screen reader would announce even the same words again.
  if ($(id).textContent !== text) $(id).textContent = text;
}

function render() {
  const item = state.current;
  document.body.classList.toggle("open", Boolean(item));
  renderList();
  if (!item) return;
  const found = item.error ? null : item.found;
  const story = found ? [...found.words.split("; ").map(sentence), ...item.notes].join("\n") : "Looking at the image…";
  say("name", item.file.name);
  say("status", item.error ? "" : story);
  $("controls").disabled = !found;
  $("outlining").hidden = !found?.boxes.length;
  viewer.outline(found?.boxes ?? []);
  $("strength").value = $("strength-number").value = item.strength ?? found?.strength ?? 0;
  $("texture").value = $("texture-number").value = state.texture;
  $("automatic").ariaPressed = item.strength === null;

  const waiting = state.items.filter((each) => !each.error && !work.isDone(each));
  const watched = waiting.includes(item) ? item : waiting[0];
  $("working").hidden = !watched;
  $("viewer").ariaBusy = watched === item && !state.paused;
  watched?.found || state.paused ? ($("progress").value = watched ? work.shareOf(watched) : 1) : $("progress").removeAttribute("value");
  say("cancel", state.paused ? "Resume" : "Cancel");

  $("failure").hidden = !item.error;
  say("error", item.error?.message ?? "");
  say("retry", item.error?.salvageable ? "Restore what is left of it" : "Try again");
  $("retry").hidden = Boolean(item.error?.final);
  if (item.error) viewer.clear();
}

function renderList() {
  for (const [item, row] of rows) {
    if (!state.items.includes(item)) rows.delete(item), row.remove();
  }
  for (const item of state.items) {
    if (!rows.has(item)) rows.set(item, $("list").appendChild(rowFor(item)));
    const pick = rows.get(item).firstElementChild, share = work.shareOf(item);
    pick.ariaCurrent = item === state.current;
    pick.classList.toggle("failed", Boolean(item.error));
    pick.lastElementChild.textContent = item.error ? "Failed" : share === 1 ? "Done" : share ? `${Math.round(100 * share)}%` : "Waiting";
  }
  $("zip").hidden = state.items.filter((item) => !item.error).length < 2;
}

function rowFor(item) {
  const row = $("entry").content.firstElementChild.cloneNode(true), [pick, remove] = row.children;
  pick.firstElementChild.textContent = item.file.name;
  pick.onclick = () => (say("notice", ""), work.select(item));
  remove.ariaLabel = `Remove ${item.file.name}`;
  remove.onclick = () => (work.remove(item), $(state.current ? "add" : "choose").focus());
  return row;
}

function add(files) {
  say("notice", "");
  work.add(files);
}

function nameFor(item, taken = new Set()) {
  const stem = item.file.name.replace(/\.[^.]*$/, "");
  for (let copy = 1; ; copy++) {
    const name = `${stem}${copy > 1 ? ` (${copy})` : ""}.restored.${SUFFIXES[$("format").value]}`;
    if (!taken.has(name.toLowerCase())) return taken.add(name.toLowerCase()), name;
  }
}

async function resultOf(items, request) {
  say("notice", "Getting it ready…");
  if (!(await work.finished(items))) throw new Error("Cancelled.");
  const response = await request();
  say("notice", notesOf(response).join("\n"));
  return response.blob();
}

function fileOf(item, format) {
  return resultOf([item], () => callOn(item, "file", { ...work.wishOf(item), format }));
}

async function zipOfAll() {
  const taken = new Set(), entries = [];
  for (const item of state.items.filter((each) => !each.error)) {
    entries.push({ key: await item.key, name: nameFor(item, taken), ...work.wishOf(item) });
  }
  return call("/zip", { format: $("format").value }, { body: JSON.stringify(entries) });
}

function offer(name, blob) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function onPress(id, act) {
  $(id).onclick = () => act().catch((error) => say("notice", error.message));
}

onPress("download", async () => offer(nameFor(state.current), await fileOf(state.current, $("format").value)));
onPress("zip", async () => offer("restored.zip", await resultOf([...state.items], zipOfAll)));
onPress("copy", async () => {
  // Given as a promise, since browsers allow the clipboard only right after a click.
  const picture = fileOf(state.current, "png");
  try {
    await navigator.clipboard.write([new ClipboardItem({ "image/png": picture })]);
    say("notice", "Copied.");
  } catch {
    await picture; // If the fault is its own, that is the one to report.
    say("notice", "The browser did not allow copying. Use Download.");
  }
});
onPress("sample", async () => add([new File([await (await fetch("sample.jpg")).blob()], "sample.jpg")]));

$("add").onclick = $("choose").onclick = $("another").onclick = () => $("file").click();
$("file").onchange = () => (add($("file").files), ($("file").value = ""));
$("strength").oninput = () => ((state.current.strength = $("strength").valueAsNumber), work.resume());
$("texture").oninput = () => ((state.texture = $("texture").valueAsNumber), work.resume());
$("automatic").onclick = () => ((state.current.strength = null), work.resume());
$("outline").onchange = () => ($("outlines").hidden = !$("outline").checked);
$("cancel").onclick = () => (state.paused ? work.resume() : work.pause());
$("retry").onclick = () => work.retry(state.current);
$("theme").onclick = () => {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
};

document.ondragover = (event) => (event.preventDefault(), document.body.classList.add("dropping"));
document.ondragleave = () => document.body.classList.remove("dropping");
document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.remove("dropping");
  add(event.dataTransfer.files);
};
document.onpaste = (event) => add(event.clipboardData.files);
document.addEventListener("keydown", (event) => event.key === "Escape" && !$("working").hidden && work.pause());
window.onpagehide = () => state.items.forEach(close);
work.changes.addEventListener("change", render);
