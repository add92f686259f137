// A peak and RMS meter for each channel. A clip mark stays lit until it is pressed.

import { byId, make, setText } from "./dom.js";

const RANGE_DB = 60;
const share = (decibels) => `${100 * Math.min(Math.max(1 + decibels / RANGE_DB, 0), 1)}%`;
const text = (decibels) => (decibels < -150 ? "−∞" : decibels.toFixed(1));

export class Meters {
  #rows = [];

  constructor() {
    byId("meters").replaceChildren();
  }

  show(channels) {
    channels.forEach(({ name, peak_db, rms_db, overs }, index) => {
      const row = (this.#rows[index] ??= this.#addRow(name, overs));
      row.rms.style.width = share(rms_db);
      row.peak.style.left = share(peak_db);
      setText(row.reading, `peak ${text(peak_db)} · RMS ${text(rms_db)} dB`);
      if (peak_db > 0 || overs > row.overs) row.mark(true);
      row.overs = overs;
    });
  }

  #addRow(name, overs) {
    const [rms, peak, reading] = ["rms", "peak", "reading"].map((each) => make("span", { class: each }));
    const clip = make("button", { type: "button", class: "clip", hidden: overs === null, onclick: () => mark(false) }, "clip");
    const mark = (isLit) => {
      clip.classList.toggle("lit", isLit);
      clip.ariaLabel = `Channel ${name}: ${isLit ? "clipped; press to clear" : "no clip"}`;
    };
    mark(false);
    const bar = make("span", { class: "bar", "aria-hidden": "true" }, rms, peak);
    byId("meters").append(make("div", { class: "level" }, make("span", {}, name), bar, reading, clip));
    return { rms, peak, reading, mark, overs };
  }
}
