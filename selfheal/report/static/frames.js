// Reads the frames of frames.py, each of which is a patch on the one before.

const PER_PU = 1e4, PER_AMPERE = 10; // voltages and currents come as whole numbers

class FrameState {
  frame = {}; // the latest

  /** As the diagram was described. */
  constructor({ wires, marks, feeds }) {
    this.lists = { pens: [...wires.pen], symbols: [...marks.symbol], feeds: [...feeds], voltages: [], currents: [], units: [] };
  }

  apply(frame) {
    for (const [key, list] of Object.entries(this.lists)) {
      for (const stretch of frame[key] ?? []) {
        for (let i = 1; i < stretch.length; i++) list[stretch[0] + i - 1] = stretch[i];
      }
    }
    this.frame = frame;
  }

  /** A frame with no patch for its voltages, currents or units has none. */
  valuesOf(key) {
    return this.frame[key] ? this.lists[key] : [];
  }

  /** What an item of the diagram is doing. `unitBuses` are those of the frames' units. */
  figuresOf({ kind, number }, { description, items }, unitBuses) {
    if (kind === "generator") return this.valuesOf("units").filter((_, i) => unitBuses[i] === number);
    if (kind === "bus") {
      const vPu = this.valuesOf("voltages")[number] / PER_PU;
      return vPu ? [`${vPu.toFixed(4)} pu${description.isThreePhase ? " on its lowest phase" : ""}`] : [];
    }
    const amperes = kind === "fault" ? 0 : this.valuesOf("currents")[number] / PER_AMPERE;
    if (!amperes) return [];
    const { ratingA } = items.branches[number];
    return [`${amperes.toFixed(1)} A${ratingA ? `, ${((100 * amperes) / ratingA).toFixed(0)} % of its rating` : ""}`];
  }
}
