// Marks on a uPlot canvas, placed by data and sized in CSS pixels. uPlot's own bands know no open side.

import { runs } from "./scales.js";

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
export const font = (weight = 400) => `${weight} 11px ${getComputedStyle(document.body).fontFamily}`;

const OVERSHOOT = 6;

export class Pen {
  constructor(plot) {
    const { left, top, width, height } = plot.bbox;
    const ratio = uPlot.pxRatio;
    this.plot = plot;
    this.canvas = plot.ctx;
    this.box = { left: left / ratio, top: top / ratio, right: (left + width) / ratio, bottom: (top + height) / ratio };
  }

  /** Runs `draw` with marks kept to the plot's height. They may overhang its sides by a dot's radius. */
  use(draw) {
    const { left, top, right, bottom } = this.box;
    this.canvas.save();
    this.canvas.scale(uPlot.pxRatio, uPlot.pxRatio);
    this.canvas.beginPath();
    this.canvas.rect(left - 5, top, right - left + 10, bottom - top);
    this.canvas.clip();
    this.canvas.lineJoin = "round";
    draw(this);
    this.canvas.restore();
  }

  x(time) {
    return this.box.left + this.plot.valToPos(time, "x");
  }

  /** A value off the scale lands just beyond the edge, so that a spike still looks like one. */
  y(value) {
    const { top, bottom } = this.box;
    return Math.max(Math.min(top + this.plot.valToPos(value, "y"), bottom + OVERSHOOT), top - OVERSHOOT);
  }

  /** Fills between two values of each point. A null one is open, and reaches the edge. */
  area(points, low, high, fill, drawn = (point) => point[low] != null) {
    const { top, bottom } = this.box;
    for (const run of runs(points, drawn)) {
      const xs = run.length > 1 ? run.map((point) => this.x(point.time)) : [-3, 3].map((dx) => this.x(run[0].time) + dx);
      const edge = (key, open) =>
        xs.map((x, i) => {
          const value = (run[i] ?? run[0])[key];
          return [x, value == null ? open : this.y(value)];
        });
      this.fill([...edge(high, top), ...edge(low, bottom).reverse()], fill);
    }
  }

  line(points, key, stroke, width, dash = []) {
    for (const run of runs(points, (point) => point[key] != null)) {
      const corners = run.map((point) => [this.x(point.time), this.y(point[key])]);
      if (run.length > 1) this.stroke(corners, stroke, width, dash);
      else this.dot(...corners[0], width + 0.75, stroke);
    }
  }

  faintly(opacity, draw) {
    this.canvas.globalAlpha = opacity;
    draw();
    this.canvas.globalAlpha = 1;
  }

  /** The dashed line of the target coverage. */
  target(level) {
    const y = Math.round(this.y(level)) + 0.5;
    this.stroke([[this.box.left, y], [this.box.right, y]], "ink", 1, [4, 4]);
  }

  /** Highlights a stretch of time over the whole height. */
  stretch(from, to) {
    const { left, top, right, bottom } = this.box;
    const [start, end] = [Math.max(this.x(from), left), Math.min(this.x(to), right)];
    if (start > end || end - start > 0.97 * (right - left)) return;
    this.fill([[start - 1, top], [end + 1, top], [end + 1, bottom], [start - 1, bottom]], "shade");
  }

  dot(x, y, radius, fill, outlined = false) {
    if (outlined) this.dot(x, y, radius + 1.25, "card");
    this.canvas.beginPath();
    this.canvas.arc(x, y, radius, 0, 2 * Math.PI);
    this.canvas.fillStyle = colour(fill);
    this.canvas.fill();
  }

  /** A triangle whose tip is at (x, y). It points up if `direction` is 1, and down if it is -1. */
  arrow(x, y, direction, fill) {
    this.fill([[x, y], [x + 5, y + 9 * direction], [x - 5, y + 9 * direction]], fill);
  }

  label(text, x, y, fill, align) {
    Object.assign(this.canvas, { font: font(600), textAlign: align, textBaseline: "middle", lineWidth: 4 });
    Object.assign(this.canvas, { fillStyle: colour(fill), strokeStyle: colour("card") });
    this.canvas.setLineDash([]);
    this.canvas.strokeText(text, x, y);
    this.canvas.fillText(text, x, y);
  }

  fill(corners, fill) {
    this.trace(corners);
    this.canvas.fillStyle = colour(fill);
    this.canvas.fill();
  }

  stroke(corners, stroke, width, dash = []) {
    this.trace(corners);
    Object.assign(this.canvas, { strokeStyle: colour(stroke), lineWidth: width });
    this.canvas.setLineDash(dash);
    this.canvas.stroke();
  }

  trace(corners) {
    this.canvas.beginPath();
    for (const corner of corners) this.canvas.lineTo(...corner);
  }
}
