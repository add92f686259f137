// The editor of a `peq`: a handle for each band, over its response, the spectrum and the room.

import { Latest, newDrag } from "./api.js";
import { byId, make, rounded, say } from "./dom.js";
import { Field, showItem, valueOf } from "./fields.js";
import { Chart } from "./plots.js";
import { NEW_BAND, edited, isFor } from "./schema.js";

const SHOWN = ["type", "frequency", "gain_db", "q", "order", "channels", "enabled"];
const HELP =
  "Drag a band, or use the arrow keys. The wheel, + and − set Q. Double-click adds a band, and Delete removes one.";
// Turns of the wheel or presses of a key that come closer than this are one step of undo.
const PAUSE_MS = 600;
const SEMITONE = 2 ** (1 / 12);
const clamped = (value, low, high) => Math.min(Math.max(value, low), high);

export class Equalizer {
  #bands = [];
  #handles = [];
  #chosen = 0;
  #hertz = [20, 20000];
  #decibels = 18;
  #grip = null;
  #burst = { until: 0 };

  /** `send(text, file, drag)` sets the node's `filters`. */
  constructor(node, send) {
    this.schema = node.schema.$defs.PeqFilter;
    this.message = make("p", { class: "message", role: "alert" });
    this.latest = new Latest((bands, drag) =>
      send(JSON.stringify(bands), undefined, drag).then(
        ({ notices }) => say(this.message, notices.join("\n"), false),
        (error) => say(this.message, error.message),
      ),
    );
    const sendPart = (key) => async (text, file, drag) => {
      const band = edited(this.#bands[this.#chosen], { [key]: valueOf(text) }, this.schema);
      const bands = this.#bands.with(this.#chosen, band);
      const reply = await send(JSON.stringify(bands), file, drag);
      this.#lay(bands);
      return reply;
    };
    this.fields = SHOWN.map((key) => new Field(key, this.schema.properties[key], sendPart(key)));
    this.legend = make("legend");
    this.band = make(
      "fieldset",
      { class: "band" },
      this.legend,
      this.fields.map((field) => field.element),
      make("button", { type: "button", onclick: () => this.#remove() }, "Remove band"),
    );
    this.layer = make("div", { class: "handles", hidden: true, ondblclick: (event) => this.#addAt(event) });
    this.addButton = make("button", { type: "button", onclick: () => this.#add({}) }, "Add band");
    this.chart = new Chart("Equalizer", (over) => this.#cover(over));
    this.chart.figure.append(
      this.layer,
      make("div", { class: "tools" }, this.addButton, make("p", { class: "help", id: "handle-help" }, HELP)),
      this.band,
      this.message,
    );
    byId("equalizer").replaceChildren(this.chart.figure);
  }

  get isDragging() {
    return Boolean(this.#grip);
  }

  remove() {
    this.chart.remove();
  }

  /** `bands` is null if they were read before our last change. */
  show(plot, bands) {
    const { x } = plot.series[0];
    this.#hertz = [x[0], x.at(-1)];
    if (bands && !this.#grip && !this.latest.isBusy) {
      const most = Math.max(0, ...bands.map((band) => Math.abs(band.frequency ? (band.gain_db ?? 0) : 0)));
      this.#decibels = Math.max(18, 6 * Math.ceil(most / 6 + 0.2));
      this.#lay(bands);
    }
    this.chart.show({ ...plot, range: [-this.#decibels, this.#decibels] });
  }

  /** The handles cannot be inside the chart, which is one image to a screen reader. */
  #cover(over) {
    const [box, origin] = [over, this.chart.figure].map((each) => each.getBoundingClientRect());
    const place = { left: box.left - origin.left - 1, top: box.top - origin.top - 1 };
    for (const [key, pixels] of Object.entries({ ...place, width: box.width, height: box.height }))
      this.layer.style[key] = `${pixels}px`;
    this.layer.hidden = false;
  }

  #lay(bands) {
    this.#bands = bands;
    this.#chosen = clamped(this.#chosen, 0, Math.max(bands.length - 1, 0));
    while (this.#handles.length > bands.length) this.#handles.pop().remove();
    while (this.#handles.length < bands.length) this.#addHandle(this.#handles.length);
    const [low, high] = this.#hertz;
    bands.forEach(({ type, frequency, gain_db = 0, q, enabled = true }, index) => {
      const handle = this.#handles[index];
      const across = Math.log((frequency ?? low) / low) / Math.log(high / low);
      handle.style.left = `${100 * clamped(across, 0, 1)}%`;
      handle.style.top = `${50 - 50 * clamped(gain_db / this.#decibels, -1, 1)}%`;
      handle.classList.toggle("off", !enabled);
      handle.ariaPressed = index === this.#chosen;
      const parts = [type, frequency && `${frequency} Hz`, `${gain_db ?? 0} dB`, q && `Q ${q}`, !enabled && "off"];
      handle.title = handle.ariaLabel = `Band ${index + 1}: ${parts.filter(Boolean).join(", ")}`;
    });
    this.band.hidden = !bands.length;
    this.legend.textContent = `Band ${this.#chosen + 1}`;
    if (bands.length) showItem(this.fields, bands[this.#chosen], this.schema);
  }

  #addHandle(index) {
    const choose = () => ((this.#chosen = index), this.#lay(this.#bands));
    const release = () => (this.#grip = null);
    const handle = make(
      "button",
      {
        type: "button",
        class: "handle",
        "aria-describedby": "handle-help",
        onfocus: choose,
        onpointerdown: (event) => {
          choose();
          handle.setPointerCapture(event.pointerId);
          const { left, top, width, height } = handle.getBoundingClientRect();
          const [x, y] = [event.clientX - left - width / 2, event.clientY - top - height / 2];
          this.#grip = { drag: newDrag(), x, y };
        },
        onpointermove: ({ clientX, clientY }) => {
          const grip = this.#grip;
          if (grip) this.#change(this.#valuesAt(clientX - grip.x, clientY - grip.y), grip.drag);
        },
        onpointerup: release,
        onpointercancel: release,
        ondblclick: (event) => event.stopPropagation(),
        onwheel: (event) => {
          event.preventDefault();
          choose();
          this.#nudge(1, 0, 1.1 ** -Math.sign(event.deltaY));
        },
        onkeydown: (event) => this.#press(event),
      },
      String(index + 1),
    );
    this.#handles.push(handle);
    this.layer.append(handle);
  }

  #valuesAt(x, y) {
    const [{ left, top, width, height }, [low, high]] = [this.layer.getBoundingClientRect(), this.#hertz];
    return {
      frequency: rounded(low * (high / low) ** clamped((x - left) / width, 0, 1), 3),
      gain_db: Math.round(10 * this.#decibels * clamped(1 - (2 * (y - top)) / height, -1, 1)) / 10,
    };
  }

  #press(event) {
    const steps = {
      ArrowLeft: [1 / SEMITONE, 0, 1],
      ArrowRight: [SEMITONE, 0, 1],
      ArrowUp: [1, 0.5, 1],
      ArrowDown: [1, -0.5, 1],
      "+": [1, 0, 1.1],
      "=": [1, 0, 1.1],
      "-": [1, 0, 1 / 1.1],
    };
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in steps) this.#nudge(...steps[event.key]);
    else if (["Delete", "Backspace"].includes(event.key)) this.#remove();
    else return;
    event.preventDefault();
  }

  #nudge(ratio, decibels, sharpening) {
    const { frequency, gain_db = 0, bandwidth, q: given } = this.#bands[this.#chosen];
    const q = given ?? (bandwidth ? 2 ** (bandwidth / 2) / (2 ** bandwidth - 1) : Math.SQRT1_2);
    const now = performance.now();
    this.#burst = { drag: now < this.#burst.until ? this.#burst.drag : newDrag(), until: now + PAUSE_MS };
    const change = {
      ...(ratio !== 1 && { frequency: rounded(clamped(frequency * ratio, ...this.#hertz)) }),
      ...(decibels && { gain_db: rounded(gain_db + decibels, 6) }),
      ...(sharpening !== 1 && { q: rounded(clamped(q * sharpening, 0.1, 100), 3) }),
    };
    this.#change(change, this.#burst.drag);
  }

  #change(values, drag) {
    const band = this.#bands[this.#chosen];
    const isNew = ([key, value]) => isFor(key, band, this.schema) && band[key] !== value;
    const change = Object.entries(values).filter(isNew);
    if (change.length)
      this.#commit(this.#bands.with(this.#chosen, edited(band, Object.fromEntries(change), this.schema)), drag);
  }

  #addAt({ clientX, clientY }) {
    this.#add(this.#valuesAt(clientX, clientY));
  }

  #add(values) {
    const frequency = Math.min(NEW_BAND.frequency, rounded(this.#hertz[1] / 20, 2));
    this.#commit([...this.#bands, { ...NEW_BAND, frequency, ...values }]);
    this.#handles.at(-1).focus();
  }

  #remove() {
    this.#commit(this.#bands.toSpliced(this.#chosen, 1));
    (this.#handles[this.#chosen] ?? this.addButton).focus();
  }

  #commit(bands, drag) {
    this.#lay(bands);
    this.latest.offer(bands, drag);
  }
}
