// Reads the model out under the pointer, and slices a volume. The page is whole without it.
"use strict";

// The most room that one slice takes, in pixels.
const SLICE_WIDTH = 450;
const SLICE_HEIGHT = 320;
const POINTER_GAP = 14;

function decoded(text, Kind) {
  return new Kind(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function nearestNode(axis, position) {
  const nodes = axis.nodes;
  const index = Math.round((position - nodes[0]) / (nodes[1] - nodes[0]));
  return Math.min(Math.max(index, 0), nodes.length - 1);
}

// x changes fastest.
function flatIndex(axes, indices) {
  return axes.reduceRight((sum, axis, number) => sum * axis.nodes.length + indices[number], 0);
}

// To about a tenth of a cell.
function metres(value, axis) {
  const digits = Math.ceil(1 - Math.log10(axis.nodes[1] - axis.nodes[0]));
  return `${value.toFixed(Math.min(Math.max(digits, 0), 6))} m`;
}

function rounded(value, digits) {
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

// What the model holds at a point, whose coordinates come x first. It is empty in the air.
function wordsAt(model, point) {
  const axes = model.axes;
  const indices = axes.map((axis, number) => nearestNode(axis, point[number]));
  const node = flatIndex(axes, indices);
  const lines = [axes.map((axis, number) => `${axis.name} ${metres(point[number], axis)}`).join(", ")];
  if (model.surface) {
    const depth = model.surface[flatIndex(axes.slice(0, -1), indices)] - point.at(-1);
    if (depth < 0) return "";
    lines.push(`depth ${metres(depth, axes.at(-1))}`);
  }
  if (Number.isNaN(model.velocity[node])) return "";
  const velocity = `${rounded(model.velocity[node], 3)} ± ${rounded(model.std[node], 2)}`;
  lines.push(`velocity ${velocity} ${model.unit}`);
  if (!model.constrained[node]) lines.push("not constrained by the data");
  return lines.join("\n");
}

// `pointAt` takes shares of the element from its bottom left corner, and gives a point or null.
function readOut(element, model, pointAt) {
  const label = document.getElementById("readout");
  element.addEventListener("pointermove", (event) => {
    const box = element.getBoundingClientRect();
    const across = (event.clientX - box.left) / box.width;
    const up = (box.bottom - event.clientY) / box.height;
    const point = pointAt(across, up);
    label.textContent = point ? wordsAt(model, point) : "";
    label.hidden = !label.textContent;
    const lastFit = document.documentElement.clientWidth - label.offsetWidth;
    label.style.left = `${Math.min(event.clientX + POINTER_GAP, lastFit)}px`;
    label.style.top = `${event.clientY + POINTER_GAP}px`;
  });
  element.addEventListener("pointerleave", () => (label.hidden = true));
}

// The first panel of the figure is the model's velocity.
function readOutTheFigure(image, model) {
  const [left, bottom, right, top] = model.panels[0].box;
  const [x0, z0, x1, z1] = model.panels[0].limits;
  image.style.cursor = "crosshair";
  readOut(image, model, (across, up) => {
    if (across < left || across > right || up < bottom || up > top) return null;
    return [
      x0 + ((x1 - x0) * (across - left)) / (right - left),
      z0 + ((z1 - z0) * (up - bottom)) / (top - bottom),
    ];
  });
}

// A canvas has a pixel for each node, so it reaches half a cell beyond the outer ones.
function span(axis) {
  const cell = axis.nodes[1] - axis.nodes[0];
  return { start: axis.nodes[0] - cell / 2, length: cell * axis.nodes.length };
}

function paint(canvas, model, cutAxis, level) {
  const picture = new ImageData(canvas.width, canvas.height);
  for (let row = 0; row < canvas.height; row++) {
    for (let column = 0; column < canvas.width; column++) {
      const indices = [column, canvas.height - 1 - row];
      indices.splice(cutAxis, 0, level);
      const first = 4 * flatIndex(model.axes, indices);
      picture.data.set(model.colours.subarray(first, first + 4), 4 * (row * canvas.width + column));
    }
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function sliceWithSlider(model, { axis: cutAxis, start, exaggeration }) {
  const cut = model.axes[cutAxis];
  const [across, up] = model.axes.filter((axis) => axis !== cut);
  const [holder, caption, canvas, slider] = ["label", "span", "canvas", "input"].map((tag) =>
    document.createElement(tag),
  );
  const aspect = (exaggeration * span(up).length) / span(across).length;
  canvas.width = across.nodes.length;
  canvas.height = up.nodes.length;
  canvas.style.width = `${Math.min(SLICE_WIDTH, SLICE_HEIGHT / aspect)}px`;
  canvas.style.aspectRatio = 1 / aspect;
  Object.assign(slider, { type: "range", max: cut.nodes.length - 1, value: nearestNode(cut, start) });

  function update() {
    const stretch = exaggeration === 1 ? "" : `, stretched ${exaggeration}×`;
    const place = metres(cut.nodes[slider.value], cut);
    caption.textContent = `${cut.name} = ${place}; ${across.name} across, ${up.name} up${stretch}`;
    paint(canvas, model, cutAxis, slider.valueAsNumber);
  }
  slider.addEventListener("input", update);
  update();
  readOut(canvas, model, (...shares) => {
    const point = [across, up].map(span).map(({ start, length }, k) => start + shares[k] * length);
    point.splice(cutAxis, 0, cut.nodes[slider.value]);
    return point;
  });
  holder.append(caption, canvas, slider);
  return holder;
}

for (const stored of document.querySelectorAll("script.model")) {
  const model = JSON.parse(stored.textContent);
  model.velocity = decoded(model.velocity, Float32Array);
  model.std = decoded(model.std, Float32Array);
  model.constrained = decoded(model.constrained, Uint8Array);
  document.body.append(Object.assign(document.createElement("div"), { id: "readout", hidden: true }));

  const explorer = stored.parentElement.querySelector(".explorer");
  const hint = explorer.appendChild(document.createElement("p"));
  if (model.sliders) {
    model.colours = decoded(model.colours, Uint8Array);
    hint.textContent = "Move a slider to cut the volume elsewhere, and point at a slice to read it.";
    explorer.append(...model.sliders.map((slider) => sliceWithSlider(model, slider)));
  } else {
    hint.textContent = "Point at the velocity to read it.";
    readOutTheFigure(stored.parentElement.querySelector("img"), model);
  }
}
