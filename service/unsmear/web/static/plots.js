// Drawing what the server sends, with uPlot. A chart is kept for as long as its layout holds.

import { byId, make, rounded, setText } from "./dom.js";

const HEIGHT = 215;
const PALETTE = ["--one", "--two", "--three", "--four", "--five", "--six"];
const ROOM_COLOURS = {
  room: "--two",
  corrected: "--one",
  predicted: "--four",
  target: "--three",
  spectrum: "--faint",
};
const DIVERGING = [
  [33, 102, 172],
  [247, 247, 247],
  [178, 24, 43],
];
const RISING = [
  [20, 12, 60],
  [45, 105, 142],
  [60, 185, 120],
  [253, 231, 60],
];

const charts = new Map();
const colour = (name) => getComputedStyle(document.body).getPropertyValue(name);
const isDark = matchMedia("(prefers-color-scheme: dark)");

export function showPlots(plots) {
  for (const [title, chart] of charts) {
    if (plots.every((plot) => plot.title !== title)) {
      chart.remove();
      charts.delete(title);
    }
  }
  plots.forEach((plot, index) => {
    if (!charts.has(plot.title)) charts.set(plot.title, new Chart(plot.title));
    const [chart, there] = [charts.get(plot.title), byId("plots").children[index] ?? null];
    if (there !== chart.figure) byId("plots").insertBefore(chart.figure, there);
    chart.show(plot);
  });
}

export class Chart {
  /** `onLayout` makes it a backdrop: tall, at its plot's `range`, and told where it lies. */
  constructor(title, onLayout) {
    this.onLayout = onLayout;
    this.note = make("span", { class: "note" });
    this.area = make("div", { role: "img", "data-title": title });
    this.figure = make("figure", {}, make("figcaption", {}, title, this.note), this.area);
    this.resizing = new ResizeObserver(() => this.canvas?.setSize(this.#size()));
    this.resizing.observe(this.area);
    isDark.addEventListener("change", (this.redraw = () => this.latest && this.show(this.latest)));
    this.scrolling = new IntersectionObserver((seen) => (this.isInView = seen.at(-1).isIntersecting) && this.redraw());
    this.scrolling.observe(this.figure);
  }

  show(plot) {
    const labels = plot.series?.map(({ label }) => label) ?? [];
    const layout = JSON.stringify([plot.x, plot.y, plot.logarithmic, labels, isDark.matches]);
    this.latest = plot;
    if (layout === this.layout && !this.isInView) return;
    const text = JSON.stringify(plot);
    if (layout === this.layout && text === this.text) return;
    const kind = KINDS[plot.kind];
    if (layout !== this.layout) {
      this.canvas?.destroy();
      this.range = null;
    }
    Object.assign(this, { plot, text });
    this.figure.classList.toggle("wide", Boolean(plot.is_wide));
    if (layout !== this.layout) {
      this.canvas = new uPlot(this.#options(kind), kind.data(plot), this.area);
      this.area.ariaLabel = `${plot.title}: ${plot.y} against ${plot.x}. ${labels.join(", ")}`;
    } else this.canvas.setData(kind.data(plot));
    this.layout = layout;
    setText(
      this.note,
      plot.limits
        ? `${plot.limits[0] === -plot.limits[1] ? "blue to red" : "dark to yellow"}: ${plot.limits.map((value) => rounded(value, 3)).join(" to ")}`
        : "",
    );
  }

  remove() {
    this.resizing.disconnect();
    this.scrolling.disconnect();
    isDark.removeEventListener("change", this.redraw);
    this.canvas?.destroy();
    this.figure.remove();
  }

  /** A range that holds still while the data fits it well, so that a change shows as movement. */
  steady(low, high) {
    const margin = 0.08 * (high - low) || Math.abs(high) * 0.1 || 1;
    const [from, to] = this.range ?? [];
    if (!(low >= from && high <= to && high - low > 0.45 * (to - from)))
      this.range = [low - margin, high + margin];
    return this.range;
  }

  #size() {
    return { width: Math.max(this.area.clientWidth, 200), height: this.onLayout ? 1.5 * HEIGHT : HEIGHT };
  }

  #options(kind) {
    const { plot } = this;
    const axis = (label, more) => ({
      label,
      stroke: colour("--quiet"),
      font: "11px system-ui",
      labelFont: "11px system-ui",
      labelSize: 16,
      grid: { stroke: colour("--grid"), width: 1 },
      ticks: { show: false },
      values: (_, ticks) => ticks.map((tick) => (tick == null ? "" : short(tick))),
      ...more,
    });
    const isLines = plot.kind === "lines";
    return {
      ...this.#size(),
      padding: [8, 16, 0, 0],
      pxAlign: false,
      legend: {
        show: isLines,
        live: !this.onLayout,
        markers: { dash: (canvas, index) => (canvas.series[index].dash?.length ? "dashed" : "solid") },
      },
      cursor: { show: isLines && !this.onLayout, drag: { x: false, y: false } },
      scales: {
        x: { time: false, distr: plot.logarithmic ? 3 : 1, range: (...given) => kind.x(this, ...given) },
        y: { dir: plot.y === "sample" ? -1 : 1, range: (...given) => kind.y(this, ...given) },
      },
      axes: [
        axis(plot.x, { size: 24, space: 56, ...(plot.logarithmic && LOG_AXIS) }),
        axis(plot.y, { size: 48, space: 28 }),
      ],
      series: [{ label: plot.x, value: exact }, ...(isLines ? plot.series.map(lineOf(plot)) : [{}])],
      hooks: {
        draw: [
          (canvas) => clipped(canvas, () => kind.draw(canvas, this.plot)),
          (canvas) => this.onLayout?.(canvas.over),
        ],
      },
    };
  }
}

// uPlot's own ticks count from the axis's start, which is rarely a round number.
const LOG_AXIS = {
  splits(canvas, axis, low, high) {
    const ticks = [];
    for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
      for (let digit = 1; digit < 10; digit++) ticks.push(Number(`${digit}e${power}`));
    }
    return ticks.filter((tick) => tick >= low && tick <= high);
  },
  filter({ bbox, scales: { x } }, ticks) {
    const decadeWidth = bbox.width / uPlot.pxRatio / Math.log10(x.max / x.min);
    const digits = decadeWidth > 100 ? "125" : "1";
    return ticks.map((tick) => (digits.includes(tick.toExponential()[0]) ? tick : null));
  },
};

const exact = (_, value) => (value == null ? "" : rounded(value, 5));

function short(value) {
  const size = Math.abs(value);
  const [unit, scale] = [
    ["G", 1e9],
    ["M", 1e6],
    ["k", 1e3],
  ].find(([, scale]) => size >= scale) ?? ["", 1];
  if (size >= 1e12 || (size && size < 1e-3)) return rounded(value, 3).toExponential();
  return `${rounded(value / scale, 5)}${unit}`;
}

const sideColour = (side) => colour(side === "before" ? "--two" : "--one");

const lineOf =
  (plot) =>
  ({ label, x }, index) => {
    const isCombined = label === "combined" || label === "equalizer";
    const isSide = !plot.marks && (label === "before" || label === "after");
    return {
      label,
      value: exact,
      spanGaps: true,
      stroke: isCombined
        ? colour("--ink")
        : isSide
          ? sideColour(label)
          : colour(ROOM_COLOURS[label] ?? PALETTE[index % PALETTE.length]),
      width: label.endsWith("combined") || isCombined ? 2 : 1.25,
      dash: label.startsWith("predicted") ? [7, 5] : [],
      points: {
        show: (_, series) => plot.title === "Taps" && x.length <= 64 && series > 0,
        size: 4,
        width: 2,
      },
    };
  };

function clipped({ ctx, bbox }, draw) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.setLineDash([]);
  draw();
  ctx.restore();
}

const pixel = (canvas, x, y) => [canvas.valToPos(x, "x", true), canvas.valToPos(y, "y", true)];
const noData = () => [
  [0, 1],
  [null, null],
];
const toEdge = (chart) => chart.steady(-chart.plot.edge, chart.plot.edge);

const KINDS = {
  lines: {
    data: ({ series }) => (series.length ? uPlot.join(series.map(({ x, y }) => [x, y])) : [[]]),
    x: (_, canvas, low, high) => (low === high ? [low - 1, high + 1] : [low, high]),
    y(chart, canvas, low, high) {
      // In dB, a null must not set the scale, nor rounding noise on a flat line.
      const { span, range } = chart.plot;
      if (range) return range;
      if (!span) return chart.steady(low ?? 0, high ?? 0);
      const widening = Math.max(0, 3 - (high - low) / 2);
      return chart.steady(Math.max(low, high - span) - widening, high + widening);
    },
    draw(canvas, { marks = [] }) {
      const { ctx, bbox } = canvas;
      ctx.strokeStyle = ctx.fillStyle = colour("--quiet");
      ctx.setLineDash([4, 4]);
      Object.assign(ctx, {
        lineWidth: uPlot.pxRatio,
        font: `${11 * uPlot.pxRatio}px system-ui`,
        textAlign: "right",
        textBaseline: "top",
      });
      let labelled = -Infinity;
      for (const [seconds, revision] of marks) {
        const x = canvas.valToPos(seconds, "x", true);
        ctx.stroke(new Path2D(`M${x} ${bbox.top}v${bbox.height}`));
        if (x - labelled > 28 * uPlot.pxRatio) ctx.fillText(`r${revision}`, (labelled = x) - 3, bbox.top + 2);
      }
    },
  },
  points: {
    data: noData,
    // The same scale on both axes, so that a circle is round.
    x: (chart, canvas) => toEdge(chart).map((edge) => (edge * (canvas.width - 80)) / (HEIGHT - 48)),
    y: toEdge,
    draw(canvas, { points: [xs, ys], ideal, side }) {
      const [{ ctx }, size] = [canvas, 2.2 * uPlot.pxRatio];
      Object.assign(ctx, { fillStyle: sideColour(side), globalAlpha: 0.6 });
      xs.forEach((x, index) =>
        ctx.fillRect(...pixel(canvas, x, ys[index]).map((at) => at - size / 2), size, size),
      );
      Object.assign(ctx, { strokeStyle: colour("--ink"), globalAlpha: 1, lineWidth: uPlot.pxRatio });
      const arm = (ideal[0].length > 16 ? 1 : 2) * size;
      ideal[0].forEach((x, index) => {
        const [left, top] = pixel(canvas, x, ideal[1][index]);
        ctx.stroke(new Path2D(`M${left - arm} ${top}h${2 * arm}M${left} ${top - arm}v${2 * arm}`));
      });
    },
  },
  traces: {
    data: noData,
    x: () => [-1, 1],
    y: toEdge,
    draw(canvas, { times, traces, side }) {
      const { ctx } = canvas;
      Object.assign(ctx, { strokeStyle: sideColour(side), globalAlpha: 0.35, lineWidth: uPlot.pxRatio });
      for (const trace of traces) {
        ctx.beginPath();
        trace.forEach((y, index) => ctx.lineTo(...pixel(canvas, times[index], y)));
        ctx.stroke();
      }
    },
  },
  heat: {
    data: noData,
    x: ({ plot }) => plot.extent.slice(0, 2),
    y: ({ plot }) => plot.extent.slice(2),
    draw({ ctx, bbox }, { shape: [rows, columns], shades, limits, y }) {
      const stops = limits[0] === -limits[1] ? DIVERGING : RISING;
      const palette = Array.from({ length: 256 }, (_, shade) => {
        const at = (shade / 256) * (stops.length - 1);
        const [from, to] = stops.slice(Math.floor(at));
        return [...from.map((part, index) => part + (to[index] - part) * (at % 1)), 255];
      });
      const [image, bytes] = [new ImageData(columns, rows), atob(shades)];
      for (let cell = 0; cell < bytes.length; cell++)
        image.data.set(palette[bytes.charCodeAt(cell)], 4 * cell);
      const cells = make("canvas", { width: columns, height: rows });
      cells.getContext("2d").putImageData(image, 0, 0);
      ctx.imageSmoothingEnabled = false;
      if (y !== "sample") ctx.transform(1, 0, 0, -1, 0, 2 * bbox.top + bbox.height); // the first row goes lowest
      ctx.drawImage(cells, bbox.left, bbox.top, bbox.width, bbox.height);
    },
  },
};
