// Draws one gather, and converts between pixels and (trace, time). Times are in seconds.

const MARGIN = { left: 62, right: 12, top: 10, bottom: 38 };
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

function ticks(low, high, count, least = 0) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(least, power * [1, 2, 5, 10].find((factor) => factor * power >= rough));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => Number(((first + k) * step).toPrecision(10)));
}

export class Plot {
  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    this.window = { left: -1, right: 1, top: 0, bottom: 1 };
  }

  get width() { return this.canvas.clientWidth - MARGIN.left - MARGIN.right; }
  get height() { return this.canvas.clientHeight - MARGIN.top - MARGIN.bottom; }
  x(trace) { return MARGIN.left + (this.width * (trace - this.window.left)) / (this.window.right - this.window.left); }
  y(time) { return MARGIN.top + (this.height * (time - this.window.top)) / (this.window.bottom - this.window.top); }

  at(event) {
    const box = this.canvas.getBoundingClientRect();
    const across = (event.clientX - box.left - MARGIN.left) / this.width;
    const down = (event.clientY - box.top - MARGIN.top) / this.height;
    const { left, right, top, bottom } = this.window;
    const inside = across >= 0 && across <= 1 && down >= 0 && down <= 1;
    return { trace: left + across * (right - left), time: top + down * (bottom - top), inside };
  }

  zoom(point, factor, sideways) {
    const [a, b, centre] = sideways ? ["left", "right", point.trace] : ["top", "bottom", point.time];
    for (const edge of [a, b]) this.window[edge] = centre + factor * (this.window[edge] - centre);
  }

  pan(traces, time) {
    for (const edge of ["left", "right"]) this.window[edge] += traces;
    for (const edge of ["top", "bottom"]) this.window[edge] += time;
  }

  // `scene` has the gather's clock and scaled traces, a mark for each trace, and the user's settings.
  draw(scene) {
    const { canvas, pen } = this;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.axes(scene);
    pen.beginPath();
    pen.rect(MARGIN.left, MARGIN.top, this.width, this.height);
    pen.clip();
    if (scene.view === "image") this.image(scene);
    pen.fillStyle = "#ffd94d55";
    pen.fillRect(this.x(scene.selected - 0.5), MARGIN.top, this.x(1) - this.x(0), this.height);
    if (scene.view === "wiggles") this.wiggles(scene);
    this.marks(scene.marks);
  }

  axes({ factor, unit, traces }) {
    const { pen, window } = this;
    Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#55606e", strokeStyle: "#e6eaef" });
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const tick of ticks(window.top * factor, window.bottom * factor, 10)) {
      pen.fillText(tick, MARGIN.left - 6, this.y(tick / factor));
      pen.strokeRect(MARGIN.left, this.y(tick / factor), this.width, 0);
    }
    pen.textAlign = "center";
    for (const tick of ticks(Math.max(window.left, 0), Math.min(window.right, traces.length - 0.5), 14, 1)) {
      pen.fillText(tick, this.x(tick), MARGIN.top + this.height + 11);
    }
    pen.fillText("trace in the gather", MARGIN.left + this.width / 2, MARGIN.top + this.height + 28);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(`time (${unit})`, -MARGIN.top - this.height / 2, 12);
    pen.restore();
  }

  wiggles({ traces, opposite, start, step, gain }) {
    const { pen, window } = this;
    const first = Math.max(0, Math.floor((window.top - start) / step));
    const last = Math.min(traces[0].length - 1, Math.ceil((window.bottom - start) / step));
    const [origin, spacing] = [this.x(0), this.x(1) - this.x(0)];
    const [top, down] = [this.y(start), this.y(start + step) - this.y(start)];
    const wiggle = (samples, trace) => {
      if (trace < window.left - 1 || trace > window.right + 1) return;
      const [line, lobes] = [new Path2D(), new Path2D()];
      const centre = origin + trace * spacing;
      lobes.moveTo(centre, top + first * down);
      for (let k = first; k <= last; k++) {
        const swing = spacing * Math.max(-0.9, Math.min(0.9, gain * samples[k]));
        line.lineTo(centre + swing, top + k * down);
        lobes.lineTo(centre + Math.max(swing, 0), top + k * down);
      }
      lobes.lineTo(centre, top + last * down);
      pen.fill(lobes);
      pen.stroke(line);
    };
    Object.assign(pen, { strokeStyle: colour("opposite"), fillStyle: "#0000", lineWidth: 1 });
    opposite.forEach(wiggle);
    Object.assign(pen, { strokeStyle: "#222", fillStyle: "#0000002e", lineWidth: 0.7 });
    traces.forEach(wiggle);
  }

  image({ traces, start, step, gain }) {
    const [columns, rows] = [traces.length, traces[0].length];
    const pixels = new ImageData(columns, rows);
    traces.forEach((samples, trace) => samples.forEach((value, k) => {
      const grey = 150 - 130 * gain * value;
      pixels.data.set([grey, grey, grey, 255], 4 * (k * columns + trace));
    }));
    const buffer = new OffscreenCanvas(columns, rows);
    buffer.getContext("2d").putImageData(pixels, 0, 0);
    this.pen.imageSmoothingEnabled = false;
    const [left, top] = [this.x(-0.5), this.y(start - step / 2)];
    this.pen.drawImage(buffer, left, top, this.x(columns - 0.5) - left, this.y(start + (rows - 0.5) * step) - top);
  }

  marks(marks) {
    const { pen } = this;
    const colours = Object.fromEntries(["pick", "corrected", "rejected", "predicted", "reciprocal"].map((n) => [n, colour(n)]));
    const half = Math.min(12, 0.42 * (this.x(1) - this.x(0)));
    const stroke = (name, width, ...lines) => {
      Object.assign(pen, { strokeStyle: colours[name], lineWidth: width });
      pen.beginPath();
      for (const line of lines) line.forEach(([x, y], k) => (k ? pen.lineTo(x, y) : pen.moveTo(x, y)));
      pen.stroke();
    };
    stroke("predicted", 1.2, marks.flatMap((mark, k) => (mark.predicted === null ? [] : [[this.x(k), this.y(mark.predicted)]])));
    marks.forEach((mark, trace) => {
      const x = this.x(trace);
      if (mark.reciprocal !== null) {
        Object.assign(pen, { strokeStyle: colours.reciprocal, lineWidth: 1.3 });
        pen.beginPath();
        pen.arc(x, this.y(mark.reciprocal), 4, 0, 2 * Math.PI);
        pen.stroke();
      }
      const y = this.y(mark.time ?? mark.predicted ?? 0.97 * this.window.top + 0.03 * this.window.bottom);
      if (!mark.accepted) {
        stroke(mark.corrected ? "corrected" : "rejected", 2, [[x - 4, y - 4], [x + 4, y + 4]], [[x - 4, y + 4], [x + 4, y - 4]]);
      } else if (mark.corrected) {
        stroke("corrected", 3, [[x - half, y], [x + half, y]]);
      } else {
        const bar = [-1, 1].map((side) => [x, this.y(mark.time + side * (mark.error ?? 0))]);
        stroke("pick", 2, [[x - half, y], [x + half, y]], bar);
      }
    });
  }
}
