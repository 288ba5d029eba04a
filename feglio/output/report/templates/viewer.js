// The slice viewer. Volumes are run-length coded bytes in row-major order; positions are millimetres along the mesh axes.
const SIDE = 520;
const OPPOSITE = { R: "L", A: "P", S: "I" };
const LINES = [
  { name: "observed outline", colour: "#39e6ff", shown: true, of: (day) => [day.layers.observed, 0.5] },
  { name: "model's outline", colour: "#ffffff", shown: true, dash: [6, 4], of: (day) => [day.layers.root, Math.sqrt(day.threshold)] },
  { name: "1% margin", colour: "#7dff6b", shown: true, of: (day) => [day.layers.root, Math.sqrt(scene.cutoff)] },
  ...scene.targetLines.map(([key, name, colour]) => ({ name, colour, isTarget: true, of: () => [scene.targets[key], 0.5] })),
];
const PLANES = { RA: "Axial", RS: "Coronal", AS: "Sagittal" };
const KEYS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowDown: [1, -1], ArrowUp: [1, 1] };
const byId = (id) => document.getElementById(id);
const point = [...scene.centre];
let today = scene.days.find((day) => day.day === recall().day) ?? scene.days.findLast((day) => day.fitted) ?? scene.days[0];

function unpack(text, box) {
  const pairs = atob(text), values = new Uint8Array(box.shape.reduce((a, b) => a * b));
  for (let n = 0, at = 0; n < pairs.length; n += 2) values.fill(pairs.charCodeAt(n), at, (at += pairs.charCodeAt(n + 1)));
  return values;
}

const cellAt = (box) => point.map((place, axis) => Math.floor((place - box.corner[axis]) / box.spacing[axis]));
const holds = (box, index, axis) => index >= 0 && index < box.shape[axis];

// A layer's value at `point`: from the tumour's box, or beyond that from the wide cells of the whole brain.
function here(layer) {
  for (const [values, box] of [[today.layers[layer], scene.box], [today.far[layer], scene.farBox]])
    if (values && cellAt(box).every((index, axis) => holds(box, index, axis))) return slice(values, box, [0, 1])(...cellAt(box));
  return 0;
}

// The values on the plane through `point`, as a function of the two cell indices within it.
function slice(values, box, plane) {
  const strides = box.shape.map((_, axis) => box.shape.slice(axis + 1).reduce((a, b) => a * b, 1));
  let first = 0;
  for (const axis of box.shape.keys()) {
    if (plane.includes(axis)) continue;
    const index = Math.floor((point[axis] - box.corner[axis]) / box.spacing[axis]);
    if (index < 0 || index >= box.shape[axis]) return () => 0;
    first += index * strides[axis];
  }
  return (i, j) => values[first + i * strides[plane[0]] + j * strides[plane[1]]] / 255;
}

function paint(context, values, box, plane, colourOf) {
  const [width, height] = plane.map((axis) => box.shape[axis]);
  const picture = new ImageData(width, height), at = slice(values, box, plane);
  for (let j = 0; j < height; j++) for (let i = 0; i < width; i++) picture.data.set(colourOf(at(i, j)), 4 * (j * width + i));
  const sheet = Object.assign(document.createElement("canvas"), { width, height });
  sheet.getContext("2d").putImageData(picture, 0, 0);
  context.drawImage(sheet, ...plane.map((axis) => box.corner[axis]), ...plane.map((axis) => box.shape[axis] * box.spacing[axis]));
}

// Marching squares. A dashed line leaves out every other segment.
function contour(context, values, level, plane, dashed) {
  const box = scene.box, at = slice(values, box, plane), square = [[0, 0], [1, 0], [1, 1], [0, 1]];
  context.beginPath();
  for (let j = 0; j + 1 < box.shape[plane[1]]; j++) for (let i = 0; i + 1 < box.shape[plane[0]]; i++) {
    if (dashed && (i + j) % 2) continue;
    const heights = square.map(([a, b]) => at(i + a, j + b) - level);
    let open = false;
    square.forEach((from, n) => {
      const to = square[(n + 1) % 4], here = heights[n], there = heights[(n + 1) % 4];
      if (here < 0 === there < 0) return;
      const place = [i, j].map((cell, k) => cell + 0.5 + from[k] + ((to[k] - from[k]) * here) / (here - there));
      context[open ? "lineTo" : "moveTo"](...plane.map((axis, k) => box.corner[axis] + place[k] * box.spacing[axis]));
      open = !open;
    });
  }
  strokeWithCasing(context);
}

// A black casing keeps a line visible on any colour.
function strokeWithCasing(context) {
  context.save();
  Object.assign(context, { strokeStyle: "#000000b0", lineWidth: 2 * context.lineWidth });
  context.stroke();
  context.restore();
  context.stroke();
}

function view(plane) {
  const canvas = Object.assign(document.createElement("canvas"), { width: SIDE, height: SIDE });
  const context = canvas.getContext("2d"), head = scene.headBox;
  const extent = head.shape.map((cells, axis) => cells * head.spacing[axis]);
  const scale = SIDE / Math.max(...extent);
  const [x, y] = plane.map((axis) => head.corner[axis] + extent[axis] / 2);
  const [across, up] = plane.map((axis) => scene.directions[axis]);
  Object.assign(canvas, { tabIndex: 0, role: "application", ariaLabel: `${PLANES[across + up]} slice. The arrow keys move the cross.` });
  canvas.onclick = (event) => {
    point[plane[0]] = x + ((event.offsetX / canvas.clientWidth - 0.5) * SIDE) / scale;
    point[plane[1]] = y - ((event.offsetY / canvas.clientHeight - 0.5) * SIDE) / scale;
    draw();
  };
  // A finger that moves is scrolling the page, so only a mouse drags the cross.
  canvas.onpointermove = (event) => { if (event.buttons && event.pointerType === "mouse") canvas.onclick(event); };
  canvas.onkeydown = (event) => {
    if (!(event.key in KEYS) || event.altKey || event.metaKey) return;
    const axis = plane[KEYS[event.key][0]], step = KEYS[event.key][1] * scene.box.spacing[axis] * (event.shiftKey ? 5 : 1);
    point[axis] = Math.min(Math.max(point[axis] + step, head.corner[axis]), head.corner[axis] + extent[axis]);
    event.preventDefault();
    draw();
  };
  byId("views").append(canvas);
  return () => {
    context.reset();
    context.setTransform(scale, 0, 0, -scale, SIDE / 2 - scale * x, SIDE / 2 + scale * y);
    paint(context, scene.head, head, plane, (tissue) => [160 * tissue, 160 * tissue, 160 * tissue, 255]);
    if (today.layers.cavity) paint(context, today.layers.cavity, scene.box, plane, (share) => [0, 0, 0, 255 * share]);
    const layer = byId("layer").value;
    const colourOf = (stored) => {
      const colour = layer === "root" ? scene.colours[Math.round(255 * stored ** 2)] : scene.chanceColours[Math.round(255 * stored)];
      return [...colour, 255 * Math.min(1.6 * stored, layer === "root" ? 0.9 : 0.75)];
    };
    if (today.far[layer]) {
      context.save();
      if (cellAt(scene.box).every((index, axis) => plane.includes(axis) || holds(scene.box, index, axis))) {
        context.beginPath();
        for (const box of [scene.farBox, scene.box]) context.rect(...plane.map((axis) => box.corner[axis]), ...plane.map((axis) => box.shape[axis] * box.spacing[axis]));
        context.clip("evenodd");
      }
      paint(context, today.far[layer], scene.farBox, plane, colourOf);
      context.restore();
    }
    if (today.layers[layer]) paint(context, today.layers[layer], scene.box, plane, colourOf);
    context.lineWidth = 2 / scale;
    for (const line of LINES) {
      const [values, level] = line.of(today);
      context.strokeStyle = line.colour;
      if (line.shown && values) contour(context, values, level, plane, line.dash);
    }
    Object.assign(context, { strokeStyle: "#ffffffc0", lineWidth: 1 / scale });
    context.beginPath();
    for (const [right, above] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      context.moveTo(point[plane[0]] + (6 * right) / scale, point[plane[1]] + (6 * above) / scale);
      context.lineTo(point[plane[0]] + SIDE * right, point[plane[1]] + SIDE * above);
    }
    strokeWithCasing(context);
    context.resetTransform();
    Object.assign(context, { fillStyle: "#ffd84d", font: "20px sans-serif", textAlign: "center" });
    context.fillText(OPPOSITE[across], 12, SIDE / 2);
    context.fillText(across, SIDE - 12, SIDE / 2);
    context.fillText(up, SIDE / 2, 20);
  };
}

const views = scene.planes.map(view);

function draw() {
  for (const redraw of views) redraw();
  scene.days.forEach((day, n) => byId("days").children[n].setAttribute("aria-pressed", day === today));
  const percent = (name) => `${(100 * here(name)).toFixed(0)}%`, layer = byId("layer").value;
  const parts = [`At the cross on day ${today.day}: concentration ${(here("root") ** 2).toFixed(3)}`];
  if (today.layers.chance) parts.push(`chance of over 1%: ${percent("chance")}`);
  if (today.layers.visible) parts.push(`chance of visible tumour: ${percent("visible")}`);
  if (scene.risk) parts.push(`risk score ${here("risk").toFixed(2)}`);
  byId("readout").replaceChildren(...parts.map((part, n) => Object.assign(document.createElement("span"), { textContent: part + (n + 1 < parts.length ? "; " : "") })));
  byId("absent").hidden = Boolean(today.layers[layer]);
  const colours = layer === "root" ? scene.colours : scene.chanceColours;
  byId("scale").getContext("2d").putImageData(new ImageData(Uint8ClampedArray.from(colours.flatMap((colour) => [...colour, 255])), 256), 0, 0);
  byId("top").textContent = layer === "root" || layer === "risk" ? "1" : "100%";
  remember({ day: today.day, layer, lines: LINES.map((line) => Boolean(line.shown)) });
}

function start() {
  scene.head = unpack(scene.head, scene.headBox);
  for (const layers of [scene.targets, ...scene.days.map((day) => day.layers)])
    for (const name in layers) layers[name] = unpack(layers[name], scene.box);
  if (scene.risk) scene.risk = unpack(scene.risk, scene.box);
  for (const { far } of scene.days) for (const name in far) far[name] = unpack(far[name], scene.farBox);
  if (scene.farRisk) scene.farRisk = unpack(scene.farRisk, scene.farBox);
  const chosen = recall();
  if ([...byId("layer").options].some((option) => option.value === chosen.layer)) byId("layer").value = chosen.layer;
  LINES.forEach((line, n) => { line.shown = chosen.lines?.[n] ?? line.shown; });
  for (const day of scene.days) {
    day.layers.risk = scene.risk;
    day.far.risk = scene.farRisk;
    byId("days").append(Object.assign(document.createElement("button"), { textContent: day.title, onclick: () => { today = day; draw(); } }));
  }
  for (const line of LINES) {
    const label = document.createElement("label");
    const onchange = (event) => { line.shown = event.target.checked; draw(); };
    label.append(Object.assign(document.createElement("input"), { type: "checkbox", autocomplete: "off", checked: line.shown, onchange }), ` ${line.name}`);
    label.style.color = line.colour;
    byId(line.isTarget ? "targets" : "lines").append(label);
  }
  byId("centre").onclick = () => { Object.assign(point, scene.centre); draw(); };
  byId("layer").onchange = draw;
  draw();
}

start();
