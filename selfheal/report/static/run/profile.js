// The dots of the voltage profile. Of many buses, each few share two dots: their lowest and highest.

class VoltageDots {
  static MOST = 600;

  /** `group` is the chart's element for them, and `scale` is as run_page.py gives it. */
  constructor(group, scale, { buses, dotSize }, busMarks) {
    Object.assign(this, { group, scale, buses, busMarks });
    this.share = buses.length > VoltageDots.MOST ? Math.ceil((4 * buses.length) / VoltageDots.MOST) : 1;
    const count = this.share > 1 ? 2 * Math.ceil(buses.length / this.share) : buses.length;
    this.dots = Array.from({ length: count }, () => svgElement("circle", { r: dotSize / 2 }));
    group.append(...this.dots);
    byId("shared-dots").hidden = this.share === 1;
    byId("shared-dots").textContent = `Of every ${this.share} buses, the lowest and the highest have a dot.`;
  }

  draw(voltages) {
    const { buses, share, dots } = this;
    for (let first = 0; first < buses.length; first += share) {
      const live = [];
      for (let i = first; i < first + share; i++) if (voltages[buses[i]]) live.push(i);
      const ends = share > 1 ? [1, -1] : [1];
      ends.forEach((sign, end) => {
        const i = least(live, (each) => sign * voltages[buses[each]]);
        this.#move(dots[(first / share) * ends.length + end], i, voltages[buses[i]]);
      });
    }
  }

  #move(dot, i, voltage) {
    const mark = this.busMarks[this.buses[i]], [x0, y0, perBus, perPu] = this.scale;
    if (dot.isDrawn && dot.gridItem === mark && dot.voltage === voltage) return;
    Object.assign(dot, { isDrawn: true, gridItem: mark, voltage });
    if (!mark) return setAttributes(dot, { display: "none" });
    setAttributes(dot, { display: null, cx: x0 + i * perBus, cy: y0 + (voltage / PER_PU) * perPu, "data-tip": textOf(mark) });
  }
}
