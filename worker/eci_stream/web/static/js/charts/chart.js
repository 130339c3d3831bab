// A uPlot chart in a card: its axes, its readout, and the mouse and keys that drive it.

import { byId, element, fill } from "../dom.js";
import * as format from "../format.js";
import * as zoom from "../zoom.js";
import { Pen, colour, font } from "./pen.js";

const ZOOM_KEYS = { "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", "0": "latest" };
const PAN_KEYS = { ArrowLeft: "earlier", ArrowRight: "later" };
const AXIS_WIDTH = 48;
const HOUR_MS = 3_600_000;

export const coverageTicks = (values) => values.map((value) => (value > 1 + 1e-9 ? "" : format.level(value)));

export function amountTicks(values) {
  const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 6 });
  const isLarge = values.some((value) => Math.abs(value) >= 1e5 && Math.abs(value) < 1e15);
  return values.map((value) => (isLarge ? compact.format(value).replace("-", "−") : format.amount(value, 9)));
}

export class Chart {
  #plot = null;
  #view = null;
  #chosen = null; // The time that the keys have moved to, which outlasts a refresh.
  #deferred = null;
  #dragging = false;

  /** `xAxis` replaces the time axis, and with it zooming. A click on a `navigator` moves the band chart there. */
  constructor(id, yTicks, { xAxis = null, navigator = false } = {}) {
    this.card = byId(id);
    this.yTicks = yTicks;
    this.xAxis = xAxis;
    this.readout = element("div", "readout");
    this.blank = element("p", "blank");
    this.box = element("div", xAxis ? "chart" : "chart zoomable", this.blank, this.readout);
    Object.assign(this.box, { tabIndex: 0, role: "application", ariaRoleDescription: "chart" });
    this.box.setAttribute("aria-describedby", "chart-help");
    this.card.append(this.box);

    this.box.addEventListener("keydown", (event) => this.#onKey(event));
    this.box.addEventListener("blur", () => this.#choose(null));
    this.box.addEventListener("mousemove", () => this.#follow(null));
    this.box.addEventListener("mousedown", (event) => (this.#dragging = event.button === 0), true);
    if (navigator) this.box.addEventListener("click", (event) => this.#onClick(event));
    addEventListener("mouseup", () => this.#onRelease());
    new ResizeObserver(() => this.box.clientWidth && this.#plot?.setSize(this.#size())).observe(this.box);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#plot?.redraw(false, true));
  }

  /**
   * The view has `points` (each with a `time`), the ranges `x` and `y`, `draw(pen)`, `describe(point)` for the readout,
   * a `caption`, and in `empty` the reason if there is nothing to draw.
   */
  show(view) {
    if (this.#dragging) {
      this.#deferred = view; // The axis must not move under a selection.
      return;
    }
    this.#view = view;
    const caption = view.caption ?? "";
    fill(this.card.querySelector("header p"), caption);
    fill(this.blank, view.empty ?? "");
    this.box.ariaLabel = `${this.card.querySelector("h2").textContent}. ${view.empty ?? caption}`;
    this.box.classList.toggle("empty", Boolean(view.empty));
    if (view.empty) return fill(this.readout);
    const times = view.points.map((point) => point.time);
    const data = [times, times.map(() => view.y[0])];
    if (this.#plot) this.#plot.setData(data);
    else this.#plot = new uPlot(this.#options(), data, this.box);
    if (this.#chosen !== null) queueMicrotask(() => this.#choose(this.#chosen));
  }

  #size() {
    return { width: this.box.clientWidth, height: this.box.clientHeight };
  }

  #options() {
    const axis = { stroke: () => colour("quiet"), font: font(), ticks: { show: false }, gap: 6 };
    const grid = { stroke: () => colour("grid"), width: 1 };
    const timeTicks = (_plot, values, _axis, _space, step) => values.map((value) => format.tick(value, step));
    return {
      ...this.#size(),
      ms: 1,
      tzDate: (ms) => uPlot.tzDate(new Date(ms), format.zone),
      padding: [6, this.xAxis ? 4 : 24, 0, 0],
      legend: { show: false },
      scales: { x: { time: !this.xAxis, range: () => widened(this.#view.x) }, y: { range: () => this.#view.y } },
      series: [{}, { paths: () => null, points: { show: false } }],
      axes: [
        { ...axis, grid, size: 24, space: 76, values: timeTicks, ...this.xAxis },
        {
          ...axis,
          grid,
          space: 24,
          incrs: (_plot, _axis, min, max) => roundSteps(max - min),
          splits: (_plot, _axis, min, max, step) => multiples(step, min, max),
          values: (_plot, values) => this.yTicks(values),
          size: (_plot, labels) => Math.max(AXIS_WIDTH, ...(labels ?? []).map((label) => 7 * label.length + 8)),
        },
      ],
      cursor: {
        y: false,
        points: { show: false },
        drag: { x: !this.xAxis, y: false, setScale: false, dist: 4 },
        bind: { dblclick: () => null },
      },
      hooks: {
        draw: [(plot) => this.#view.empty || new Pen(plot).use(this.#view.draw)],
        setCursor: [(plot) => this.#read(plot)],
        setSelect: [(plot) => this.#onSelect(plot)],
      },
    };
  }

  #read({ cursor: { idx, left }, bbox }) {
    const point = left >= 0 && !this.#view.empty && this.#view.points[idx];
    if (!point) return fill(this.readout);
    const [title, ...rows] = this.#view.describe(point).filter(Boolean);
    const lines = rows.map((row) => element("p", "", ...row.map((text) => element("span", "", text))));
    fill(this.readout, element("strong", "", title), ...lines);
    const x = left + bbox.left / uPlot.pxRatio;
    const width = this.readout.offsetWidth;
    this.readout.style.left = `${x + 12 + width < this.box.clientWidth ? x + 12 : Math.max(x - 12 - width, 0)}px`;
  }

  #onSelect(plot) {
    const { left, width } = plot.select;
    if (!width) return;
    plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
    this.#deferred = null;
    zoom.show(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
  }

  // uPlot swallows the click that ends a drag.
  #onClick({ target, offsetX }) {
    if (target === this.#plot?.over) zoom.centreOn(this.#plot.posToVal(offsetX, "x"));
  }

  #onRelease() {
    const view = this.#deferred;
    this.#dragging = false;
    this.#deferred = null;
    if (view) this.show(view);
  }

  #onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const move = !this.xAxis && ((event.shiftKey && PAN_KEYS[event.key]) || ZOOM_KEYS[event.key]);
    if (move) zoom.moves[move](this.#chosen ?? undefined);
    else if (event.key === "Enter" && !this.xAxis && this.#chosen !== null) zoom.centreOn(this.#chosen);
    else if (event.key === "Escape") this.#choose(null);
    else if (!this.#step(event.key)) return;
    event.preventDefault();
  }

  #step(key) {
    if (this.#view.empty) return false;
    const { points } = this.#view;
    const last = points.length - 1;
    const by = { ArrowLeft: -1, ArrowRight: 1, PageUp: -20, PageDown: 20 }[key];
    const moved = by && (this.#chosen === null ? last : this.#plot.valToIdx(this.#chosen) + by);
    const index = moved ?? { Home: 0, End: last }[key];
    if (index === undefined) return false;
    this.#choose(points[Math.max(Math.min(index, last), 0)].time);
    return true;
  }

  #choose(time) {
    const visible = time !== null && !this.#view.empty && time >= this.#view.x[0] && time <= this.#view.x[1];
    this.#follow(visible ? time : null);
    this.#plot?.setCursor(visible ? { left: this.#plot.valToPos(time, "x"), top: 1 } : { left: -10, top: -10 });
  }

  /** A screen reader hears the readout that the keys move, and not the one that follows the mouse. */
  #follow(time) {
    this.#chosen = time;
    this.readout.ariaLive = time === null ? "off" : "polite";
  }
}

const widened = ([from, to]) => (from < to ? [from, to] : [from - HOUR_MS, to + HOUR_MS]);

// uPlot's own steps end near 1e±32, and values may go far beyond.
function roundSteps(span) {
  const power = Math.floor(Math.log10(span)) - 2;
  return [0, 1, 2, 3].flatMap((up) => [1, 2, 5].map((digit) => Number(`${digit}e${power + up}`)));
}

function multiples(step, min, max) {
  const first = Math.ceil(min / step);
  return Array.from({ length: Math.floor(max / step) - first + 1 }, (_, i) => (first + i) * step);
}
