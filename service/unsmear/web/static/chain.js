// The chain as a diagram: stages in a line, their nodes, and a wire for each input.

import { byId, counted, duration, make, rounded, setText } from "./dom.js";
import { fileKeyOf } from "./schema.js";

const SVG = "http://www.w3.org/2000/svg";
const READINGS = {
  error_db: (value) => `error ${value.toFixed(1)} dB`,
  frozen_db: (value) => `held still ${value.toFixed(1)} dB`,
  mse_db: (value) => `MSE ${value.toFixed(1)} dB`,
  recent_ber: (value) => `BER ${value.toExponential(1)} in the last 5 s`,
  recent_ser: (value) => `SER ${value.toExponential(1)} in the last 5 s`,
  ber: (value) => `BER ${value.toExponential(1)} in all`,
  locked: (isLocked) => (isLocked ? "locked" : "not locked"),
  carrier_offset_hz: (value) => `offset ${rounded(value)} Hz`,
  clock_ppm: (value) => `clock ${value.toFixed(0)} ppm`,
  evm_percent: (value) => `EVM ${value.toFixed(1)}%`,
  rms_db: (levels) => `${Math.max(...levels).toFixed(1)} dBFS`,
};

export class Chain {
  #nodes = new Map();
  #stages = new Map();

  /** `onDrop(node, file)` is called for a file that is dropped on a node. */
  constructor(description, onSelect, onDrop) {
    const stages = description.stages.map(({ name, nodes }) => {
      const parts = {
        load: make("span"),
        meter: make("meter", { high: 0.7, optimum: 0, "aria-hidden": "true" }),
        faults: make("span", { class: "faults" }),
      };
      this.#stages.set(name, parts);
      const own = nodes.map((each) => description.nodes.find((node) => node.name === each));
      return make(
        "div",
        { class: "stage", role: "group", "aria-label": `stage ${name}` },
        make(
          "div",
          { class: "stage-head" },
          make("span", { class: "name" }, name),
          parts.meter,
          parts.load,
          parts.faults,
        ),
        make(
          "div",
          { class: "nodes" },
          own.map((node) => this.#button(node, onSelect, onDrop)),
        ),
      );
    });
    this.wires = document.createElementNS(SVG, "svg");
    this.wires.setAttribute("aria-hidden", "true");
    this.line = make("div", { class: "line" }, stages, this.wires);
    byId("chain").replaceChildren(this.line);
    const observer = new ResizeObserver(() => this.#wire());
    for (const { button } of this.#nodes.values()) observer.observe(button);
    observer.observe(this.line);
  }

  select(name) {
    for (const [each, { button }] of this.#nodes) button.ariaPressed = each === name;
    const [chain, { left, width }] = [byId("chain"), this.#nodes.get(name).button.getBoundingClientRect()];
    if (left < 0 || left + width > chain.clientWidth)
      chain.scrollLeft += left - (chain.clientWidth - width) / 2;
  }

  show(status) {
    for (const stage of status.stages) {
      const { load, meter, faults } = this.#stages.get(stage.name);
      meter.value = stage.load;
      setText(load, `load ${(100 * stage.load).toFixed(0)}%`);
      setText(faults, faultsOf({ restarts: stage.restarts, gaps: stage.gaps }));
    }
    for (const [name, { readings, faults }] of this.#nodes) {
      const node = status.nodes[name];
      const lines = Object.keys(READINGS)
        .filter((key) => node[key] != null)
        .map((key) => READINGS[key](node[key]));
      if (node.delay) lines.push(`delay ${duration(node.delay / node.rate)}`);
      setText(readings, lines.join("\n"));
      setText(faults, faultsOf(node.counters, "\n"));
      readings.classList.toggle("error", Boolean(node.warning));
    }
  }

  #button(node, onSelect, onDrop) {
    const [readings, faults] = [make("span", { class: "readings" }), make("span", { class: "faults" })];
    const button = make(
      "button",
      { type: "button", class: "node", "data-node": node.name, onclick: () => onSelect(node) },
      make("span", { class: "name" }, node.name),
      make("span", { class: "type" }, node.type),
      node.inputs.length > 0 && make("span", { class: "unseen" }, `reads ${node.inputs.join(" and ")}`),
      readings,
      faults,
    );
    acceptFiles(
      button,
      () => fileKeyOf(node),
      (file) => onDrop(node, file),
    );
    this.#nodes.set(node.name, { node, button, readings, faults });
    return button;
  }

  /** A wire from the node just before is straight. Any other goes underneath, dashed if a second input. */
  #wire() {
    const origin = this.line.getBoundingClientRect();
    const names = [...this.#nodes.keys()];
    const box = (name) => {
      const { left, right, top, bottom } = this.#nodes.get(name).button.getBoundingClientRect();
      const [x, y] = [origin.left, origin.top];
      return {
        left: left - x,
        right: right - x,
        x: (left + right) / 2 - x,
        y: (top + bottom) / 2 - y,
        bottom: bottom - y,
      };
    };
    const paths = [];
    let lanes = 0;
    for (const [name, { node }] of this.#nodes) {
      node.inputs.forEach((input, index) => {
        const [from, to, path] = [box(input), box(name), document.createElementNS(SVG, "path")];
        if (index === 0 && names[names.indexOf(name) - 1] === input) {
          path.setAttribute("d", `M${from.right} ${to.y}H${to.left - 1}m-6 -4l6 4l-6 4`);
        } else {
          const lane = to.bottom + 15 + 5 * (lanes++ % 3);
          path.setAttribute(
            "d",
            `M${from.x + 10} ${from.bottom}V${lane}H${to.x - 10 * index}V${to.bottom + 1}m-4 6l4 -6l4 6`,
          );
          if (index) path.setAttribute("stroke-dasharray", "5 3");
        }
        paths.push(path);
      });
    }
    this.wires.replaceChildren(...paths);
  }
}

export function faultsOf(counters, between = ", ") {
  const seen = Object.entries(counters).filter(([, count]) => count);
  return seen.map(([name, count]) => `${name} ${counted(count)}`).join(between);
}

export function acceptFiles(element, isWilling, take) {
  element.addEventListener("dragover", (event) => {
    event.preventDefault();
    element.classList.toggle("dropping", Boolean(isWilling()));
  });
  element.addEventListener("dragleave", () => element.classList.remove("dropping"));
  element.addEventListener("drop", (event) => {
    element.classList.remove("dropping");
    const [file] = event.dataTransfer.files;
    if (!file) return;
    event.preventDefault();
    event.stopPropagation();
    take(file);
  });
}
