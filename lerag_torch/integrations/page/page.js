const $ = (id) => document.getElementById(id);
const SUFFIXES = { png: "png", jpeg: "jpg", webp: "webp", tiff: "tif" };
let file = null;
let chosen = null; // The strength that the user set; null leaves it to the analysis.
let result = null;
let latest = 0; // Answers to earlier requests are dropped.

async function restore(strength, format = "png") {
  const query = new URLSearchParams({ name: file.name, format, strength: strength ?? "" });
  const headers = { "Content-Type": "application/octet-stream" };
  const response = await fetch(`restore?${query}`, { method: "POST", body: file, headers }).catch(() => {
    throw new Error("lerag ui does not answer. Is it still running?");
  });
  if (response.status === 422) throw new Error(await response.text());
  if (!response.ok) throw new Error(`${file.name}: ${response.statusText}`);
  return { asked: strength, blob: await response.blob(), ...JSON.parse(response.headers.get("X-Found")) };
}

async function attempt(work) {
  const turn = ++latest;
  document.body.classList.add("busy");
  $("error").hidden = true;
  try {
    await work(() => turn === latest);
  } catch (error) {
    if (turn !== latest) return;
    $("error").textContent = error.message;
    $("error").hidden = false;
    if (!result) $("status").textContent = "Drop another image.";
  }
  if (turn === latest) document.body.classList.remove("busy");
}

async function show(id, blob) {
  URL.revokeObjectURL($(id).src);
  $(id).src = URL.createObjectURL(blob);
  await $(id).decode();
}

async function update(isCurrent) {
  const answer = await restore(chosen);
  if (!isCurrent()) return;
  result = answer;
  await show("after", answer.blob);
  $("strength").value = $("number").value = chosen ?? answer.strength;
  $("status").textContent = [`${file.name}: ${answer.history}`, ...answer.notes].join(". ");
  $("viewer").hidden = $("controls").disabled = false;
  layOut();
}

function open(newFile) {
  if (!newFile) return;
  [file, chosen, result] = [newFile, null, null];
  $("viewer").hidden = $("controls").disabled = true;
  $("status").textContent = `Restoring ${file.name}…`;
  attempt(async (isCurrent) => {
    const plain = await restore(0);
    if (!isCurrent()) return;
    await show("before", plain.blob);
    await update(isCurrent);
  });
}

function layOut() {
  // 1:1 means the screen's pixels, not the page's.
  const width = ($("after").naturalWidth * $("zoom").value) / devicePixelRatio;
  $("before").style.width = $("after").style.width = `${width}px`;
  // The divider stays in view while a large image scrolls under it.
  const { scrollLeft, clientWidth } = $("scroller");
  $("pair").style.setProperty("--split", `${scrollLeft + (clientWidth * $("split").value) / 100}px`);
}

function setStrength(strength) {
  chosen = strength;
  attempt(update);
}

function drag(event) {
  if (!event.buttons) return;
  const scroller = $("scroller");
  $("split").value = (100 * (event.clientX - scroller.getBoundingClientRect().left)) / scroller.clientWidth;
  layOut();
}

async function download() {
  const format = $("format").value;
  const link = document.createElement("a");
  link.href = URL.createObjectURL((await restore(chosen, format)).blob);
  link.download = `${file.name.replace(/\.[^.]*$/, "")}.restored.${SUFFIXES[format]}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

$("file").onchange = () => open($("file").files[0]);
$("strength").oninput = () => ($("number").value = $("strength").value);
$("strength").onchange = () => setStrength(Number($("strength").value));
$("automatic").onclick = () => setStrength(null);
$("download").onclick = () =>
  attempt(async (isCurrent) => {
    await download();
    // This request has displaced any that was still on its way for the picture.
    if (result.asked !== chosen) await update(isCurrent);
  });
$("zoom").onchange = $("split").oninput = $("scroller").onscroll = window.onresize = layOut;
$("pair").onpointerdown = $("pair").onpointermove = drag;
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  open(event.dataTransfer.files[0]);
};
document.onpaste = (event) => open(event.clipboardData.files[0]);
