// Before and after under a divider, with zoom and pan. A zoom of 1 is one pixel of the screen.

const $ = (id) => document.getElementById(id);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const [viewer, divider, before, after] = ["viewer", "divider", "before", "after"].map($);
const LARGEST_ZOOM = 32, LARGEST_FIT = 4, MARGIN = 16, KEY_STEP = 60;

const view = { zoom: 1, x: 0, y: 0, split: 50, fits: true, boxes: [] };
const pointers = new Map();

export function show(bitmap) {
  for (const canvas of [before, after]) {
    [canvas.width, canvas.height] = [bitmap.width, bitmap.height];
    canvas.getContext("2d").drawImage(bitmap, 0, 0);
  }
  $("stage").classList.remove("empty");
  fit();
}

export function clear() {
  $("stage").classList.add("empty");
  outline([]);
}

export function paint(bitmap, { x, y, width, height }) {
  const pen = after.getContext("2d");
  pen.clearRect(x, y, width, height);
  pen.drawImage(bitmap, x, y);
}

export function outline(boxes) {
  view.boxes = boxes;
  $("outlines").replaceChildren(...boxes.map(() => document.createElement("div")));
  layOut();
}

// The row and column in the middle of what shows the result.
export function focus() {
  const left = Math.max((viewer.clientWidth * view.split) / 100, view.x);
  const right = Math.min(viewer.clientWidth, view.x + before.width * scale());
  return [(viewer.clientHeight / 2 - view.y) / scale(), ((left + right) / 2 - view.x) / scale()];
}

function scale() {
  return view.zoom / devicePixelRatio;
}

function fittingZoom() {
  const room = Math.min((viewer.clientWidth - 2 * MARGIN) / before.width, (viewer.clientHeight - 2 * MARGIN) / before.height);
  return clamp(room * devicePixelRatio, 0.001, LARGEST_FIT * devicePixelRatio);
}

function fit() {
  Object.assign(view, { zoom: fittingZoom(), fits: true });
  layOut();
}

function zoomTo(zoom, x = viewer.clientWidth / 2, y = viewer.clientHeight / 2) {
  zoom = clamp(zoom, Math.min(fittingZoom(), 1), LARGEST_ZOOM);
  const factor = zoom / view.zoom;
  Object.assign(view, { zoom, fits: false, x: x - (x - view.x) * factor, y: y - (y - view.y) * factor });
  layOut();
}

function pan(across, down) {
  view.x += across;
  view.y += down;
  layOut();
}

function splitAt(percent) {
  view.split = clamp(percent, 0, 100);
  layOut();
}

// A fitted image is centred. Any other may be moved until its edge reaches the middle.
function placed(position, extent, room) {
  return view.fits ? (room - extent) / 2 : clamp(position, room / 2 - extent, room / 2);
}

function layOut() {
  view.x = placed(view.x, before.width * scale(), viewer.clientWidth);
  view.y = placed(view.y, before.height * scale(), viewer.clientHeight);
  // On whole pixels of the screen, or the browser would blur them.
  const [x, y] = [view.x, view.y].map((each) => Math.round(each * devicePixelRatio) / devicePixelRatio);
  before.style.transform = after.style.transform = `translate(${x}px, ${y}px) scale(${scale()})`;
  viewer.classList.toggle("enlarged", view.zoom === 1 || view.zoom >= 2);
  viewer.style.setProperty("--split", `${view.split}%`);
  divider.ariaValueNow = Math.round(view.split);
  $("zoom").value = `${Math.round(view.zoom * 100)}%`;
  view.boxes.forEach((box, number) => {
    const sides = { left: x + box.x * scale(), top: y + box.y * scale(), width: box.width * scale(), height: box.height * scale() };
    for (const [name, value] of Object.entries(sides)) $("outlines").children[number].style[name] = `${value}px`;
  });
}

function pointOf(event) {
  const { left, top } = viewer.getBoundingClientRect();
  return { x: event.clientX - left, y: event.clientY - top };
}

viewer.onpointerdown = (event) => {
  if (event.button) return;
  viewer.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, { ...pointOf(event), onDivider: event.target === divider });
};
viewer.onpointerup = viewer.onpointercancel = (event) => pointers.delete(event.pointerId);
viewer.onpointermove = (event) => {
  const last = pointers.get(event.pointerId), now = pointOf(event);
  if (!last) return;
  const other = [...pointers.values()].find((each) => each !== last);
  if (other) {
    const apart = (point) => Math.hypot(point.x - other.x, point.y - other.y) || 1;
    zoomTo((view.zoom * apart(now)) / apart(last), other.x, other.y);
  } else if (last.onDivider) {
    splitAt((100 * now.x) / viewer.clientWidth);
  } else {
    pan(now.x - last.x, now.y - last.y);
  }
  Object.assign(last, now);
};
viewer.addEventListener("wheel", (event) => {
  event.preventDefault();
  const { x, y } = pointOf(event), pixels = event.deltaY * (event.deltaMode ? 30 : 1);
  zoomTo(view.zoom * 2 ** (-pixels / (event.ctrlKey ? 100 : 300)), x, y);
}, { passive: false });
viewer.ondblclick = (event) => {
  const { x, y } = pointOf(event);
  view.fits ? zoomTo(Math.max(1, 2 * view.zoom), x, y) : fit();
};

const zoomIn = () => zoomTo(2 ** Math.floor(Math.log2(view.zoom) + 1.01));
const zoomOut = () => zoomTo(2 ** Math.ceil(Math.log2(view.zoom) - 1.01));
const VIEWER_KEYS = {
  ArrowLeft: () => pan(KEY_STEP, 0), ArrowRight: () => pan(-KEY_STEP, 0),
  ArrowUp: () => pan(0, KEY_STEP), ArrowDown: () => pan(0, -KEY_STEP),
  "+": zoomIn, "=": zoomIn, "-": zoomOut, 0: fit, 1: () => zoomTo(1),
};
const DIVIDER_KEYS = {
  ArrowLeft: () => splitAt(view.split - 5), ArrowRight: () => splitAt(view.split + 5),
  Home: () => splitAt(0), End: () => splitAt(100),
};
viewer.onkeydown = (event) => {
  const act = (event.target === divider && DIVIDER_KEYS[event.key]) || VIEWER_KEYS[event.key];
  if (!act || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  act();
};
$("in").onclick = zoomIn;
$("out").onclick = zoomOut;
$("fit").onclick = fit;
$("actual").onclick = () => zoomTo(1);
new ResizeObserver(() => (view.fits ? fit() : layOut())).observe(viewer);
