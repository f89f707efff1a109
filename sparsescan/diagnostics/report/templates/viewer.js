// The report's linked images. viewer.py writes the data; where this cannot run, the stills stay.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("viewer-data").textContent);
const { frames, rows, columns } = data;
const viewer = byId("viewer");
const MOST_ZOOM = Math.max(1, Math.max(rows, columns) / 8);
const DRAG_PIXELS = 4; // a shorter movement is a click
const PLAY_MS = 250;

// `left` and `top` are shares of the image. A place is [row, column].
const view = { zoom: 1, left: 0, top: 0 };
let kept = data.start.slice(1);
let pointed = null;
let player = null;

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const chosen = (id) => byId(id).valueAsNumber;

// Undoes `_packed`. Arrays are shaped ([draw,] frame, row, column).
async function unpack({ bytes, first, step }) {
  const text = atob(bytes);
  const deflated = new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const counts = new Uint16Array(planes.length / 2);
  for (let index = 0, sum = 0; index < counts.length; index++) {
    sum = counts[index] = (sum + planes[index] + 256 * planes[counts.length + index]) & 0xffff;
  }
  const at = (index) => (counts[index] ? (counts[index] + first) * step : NaN);
  return { at, text: (index) => written(at(index), step) };
}

async function unpackAll(named) {
  const entries = Object.entries(named).map(async ([name, one]) => [name, await unpack(one)]);
  return Object.fromEntries(await Promise.all(entries));
}

// With no more digits than the step supports.
function written(value, step) {
  if (Number.isNaN(value)) return "–";
  if (Math.abs(value) <= step / 2) return "0";
  const order = (number) => Math.floor(Math.log10(Math.abs(number)));
  const rounded = Number(value.toPrecision(clamp(order(value) - order(step) + 1, 1, 6)));
  return order(value) < -3 || order(value) > 5 ? rounded.toExponential() : String(rounded);
}

function indexOf([row, column], frame = chosen("frame"), draw = 0) {
  return ((draw * frames + frame) * rows + row) * columns + column;
}

async function addLayer(layer) {
  const figure = byId("layer").content.firstElementChild.cloneNode(true);
  const canvas = Object.assign(figure.querySelector("canvas"), { width: columns, height: rows });
  const [low, unit, high] = figure.querySelector(".scale").children;
  const colours = data.colours[layer.colours];
  const words = new Uint32Array(Uint8Array.from(colours.flat()).buffer);
  const stops = colours.filter((_, index) => index % 15 === 0).map((one) => `rgb(${one.slice(0, 3)})`);
  figure.querySelector(".bar").style.background = `linear-gradient(to right, ${stops})`;
  const step = (layer.high - layer.low) / 100;
  low.textContent = written(layer.low, step);
  unit.textContent = layer.unit;
  high.textContent = written(layer.high, step);
  listen(figure.querySelector(".window"));
  byId("layers").append(figure);

  const values = await unpack(layer.values);
  const index = (place) => indexOf(place, chosen("frame"), layer.hasDraws ? chosen("draw") : 0);
  let painted = null;
  return (place) => {
    figure.querySelector("output").textContent = written(values.at(index(place)), 2 * step);
    const start = index([0, 0]);
    if (start === painted) return;
    painted = start;
    const label = layer.hasDraws ? `: ${data.labels[chosen("draw")]}` : "";
    figure.querySelector("figcaption").textContent = layer.title + label;
    const picture = new ImageData(columns, rows);
    const pixels = new Uint32Array(picture.data.buffer);
    const gain = 255 / (layer.high - layer.low || 1);
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      const level = Math.round((values.at(start + pixel) - layer.low) * gain);
      pixels[pixel] = words[clamp(level, 0, 255)] ?? 0;
    }
    canvas.getContext("2d").putImageData(picture, 0, 0);
  };
}

const summary = ({ value, low, high }, index) =>
  `${value.text(index)}, 90% interval ${low.text(index)} to ${high.text(index)}`;

// Outlines the pixels within `reach` of a place in every panel, and gives their limits.
function outline(name, [row, column], reach) {
  const [top, left] = [Math.max(0, row - reach), Math.max(0, column - reach)];
  const [bottom, right] = [Math.min(rows - 1, row + reach), Math.min(columns - 1, column + reach)];
  const edges = [top / rows, 1 - (right + 1) / columns, 1 - (bottom + 1) / rows, left / columns];
  viewer.style.setProperty(name, edges.map((edge) => `${100 * edge}%`).join(" "));
  return `rows ${top} to ${bottom}, columns ${left} to ${right}`;
}

function showCourse() {
  const region = outline("--region", kept, (data.side - 1) / 2);
  const text = `Frame ${chosen("frame")}, ${region}: ${summary(course, indexOf(kept))}.`;
  byId("course").querySelector("output").textContent = text;

  const along = (one) => Array.from({ length: frames }, (_, frame) => one.at(indexOf(kept, frame)));
  const [value, low, high, truth] = ["value", "low", "high", "truth"].map((name) =>
    course[name] ? along(course[name]) : [],
  );
  const [least, most] = [Math.min(...low, ...truth), Math.max(...high, ...truth)];
  const x = (frame) => 55 + (275 * frame) / (frames - 1);
  const y = (level) => 108 - (100 * (level - least)) / (most - least || 1);
  const points = (levels) => levels.map((level, frame) => `${x(frame)},${y(level)}`);
  const tick = (level) =>
    `<text x="48" y="${y(level) + 3}" text-anchor="end">${written(level, (most - least) / 20)}</text>`;
  const svg = byId("course").querySelector("svg");
  svg.setAttribute("viewBox", "0 0 340 130");
  svg.innerHTML = `
    <path d="M${x(chosen("frame"))},4 V112" stroke="#8c959f" stroke-dasharray="2"/>
    <path d="M51,4 V112 H334" stroke="#1c2128" fill="none"/>
    <polygon points="${[...points(low), ...points(high).reverse()]}" fill="#0969da40"/>
    <polyline points="${points(value)}" stroke="#0969da" stroke-width="1.5" fill="none"/>
    ${truth.map((level, frame) => `<circle cx="${x(frame)}" cy="${y(level)}" r="2"/>`).join("")}
    ${tick(least)}${tick(most)}
    <g text-anchor="middle" transform="translate(0 125)">
      <text x="55">0</text><text x="192">frame</text><text x="330">${frames - 1}</text>
    </g>`;
}

function show() {
  const place = pointed ?? kept;
  for (const showLayer of layers) showLayer(place);
  outline("--mark", place, 0);
  const where = `${frames > 1 ? `Frame ${chosen("frame")}, row` : "Row"} ${place[0]}, column ${place[1]}`;
  const what = interval ? `: ${data.quantity} ${summary(interval, indexOf(place))}` : "";
  byId("reading").textContent = where + what;
  if (course) showCourse();
}

// Every panel takes its view from the same three properties, which is what links them.
function moveView(zoom, left, top) {
  const room = 1 - 1 / zoom;
  Object.assign(view, { zoom, left: clamp(left, 0, room), top: clamp(top, 0, room) });
  for (const [name, value] of Object.entries(view)) viewer.style.setProperty(`--${name}`, value);
  viewer.classList.toggle("zoomed", zoom > 1);
}

// The point at these shares of the image stays where it is on the screen.
function zoomAbout(factor, [y, x]) {
  const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM);
  const shrink = view.zoom / zoom;
  moveView(zoom, x - (x - view.left) * shrink, y - (y - view.top) * shrink);
}

function zoomOnKept(factor) {
  const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM);
  moveView(zoom, (kept[1] + 0.5) / columns - 0.5 / zoom, (kept[0] + 0.5) / rows - 0.5 / zoom);
}

function listen(panel) {
  const shares = (event) => {
    const box = panel.firstElementChild.getBoundingClientRect();
    return [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
  };
  const inside = (row, column) => [clamp(row, 0, rows - 1), clamp(column, 0, columns - 1)];
  const placeOf = (event) => {
    const [y, x] = shares(event);
    return inside(Math.floor(y * rows), Math.floor(x * columns));
  };
  let drag = null;
  panel.onpointerdown = (event) => {
    drag = { x: event.clientX, y: event.clientY, ...view, moved: false };
    panel.setPointerCapture(event.pointerId);
  };
  panel.onpointermove = (event) => {
    if (drag) {
      const [across, down] = [event.clientX - drag.x, event.clientY - drag.y];
      drag.moved ||= Math.hypot(across, down) > DRAG_PIXELS;
      const { width, height } = panel.firstElementChild.getBoundingClientRect();
      if (drag.moved) moveView(view.zoom, drag.left - across / width, drag.top - down / height);
    } else {
      pointed = placeOf(event);
      show();
    }
  };
  panel.onpointerup = (event) => {
    if (drag && !drag.moved) kept = placeOf(event);
    drag = null;
    show();
  };
  panel.onpointercancel = panel.onpointerleave = () => {
    drag = pointed = null;
    show();
  };
  panel.ondblclick = (event) => zoomAbout(2, shares(event));
  panel.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page
    event.preventDefault();
    zoomAbout(2 ** clamp(-event.deltaY / 100, -0.5, 0.5), shares(event));
  };
  panel.onkeydown = (event) => {
    const move = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
    if (!move) return;
    event.preventDefault();
    [kept, pointed] = [inside(kept[0] + move[0], kept[1] + move[1]), null];
    show();
  };
}

function nextDraw() {
  byId("draw").value = (chosen("draw") + 1) % data.labels.length;
  show();
}

const layers = await Promise.all(data.layers.map(addLayer));
const interval = data.interval && (await unpackAll(data.interval));
const course = data.course && (await unpackAll(data.course));
byId("draw").oninput = byId("frame").oninput = show;
byId("in").onclick = () => zoomOnKept(2);
byId("out").onclick = () => zoomOnKept(0.5);
byId("whole").onclick = () => moveView(1, 0, 0);
byId("play").onclick = () => {
  clearInterval(player);
  player = player ? null : setInterval(nextDraw, PLAY_MS);
  byId("play").textContent = player ? "Pause" : "Play";
};
viewer.style.setProperty("--aspect", data.aspect);
moveView(1, 0, 0);
show();
viewer.parentElement.querySelector(".panels").hidden = true;
viewer.hidden = false;
