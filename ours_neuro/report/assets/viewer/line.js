// The form in which the viewer shows values that have no geometry: in the order of the file, and
// against the typical scan. viewer.js says what each form provides.

// The room around a plot for its labels: at the left, the top, the right and the bottom.
const PLOT_MARGINS = [52, 8, 14, 24];
// A plot reaches beyond the window by this share of it, and what lies further out sits at its edge.
const PLOT_OVERSHOOT = 0.15;
// A plot draws every so many points to have about this many at most, and a small one a tenth of it.
const MAX_PLOTTED = 40000;
const DOT_COLOURS = {
  typical: "#77828c",
  inside: "#7cc7ff",
  beyond: "#ff8a3c",
  missing: "#e040d0",
};

class LineForm {
  constructor({ size, names, noun }, typical) {
    Object.assign(this, { size, names, noun, typical });
    this.modes = ["Values"];
    this.hint = "Grey is the typical scan, and orange is off the scale.";
    this.cursor = 0;
    this.finding = null;
    this.typicalRange = quantilesOf(typical, [0, 1]);
  }

  /** Return the region of each plot, with whether it is the one `againstTypical`. */
  regionsIn({ width, height }, mode) {
    if (mode === "Small")
      return [{ left: 3, top: 3, width: width - 6, height: height - 6, againstTypical: true }];

    const [left, top, right, bottom] = PLOT_MARGINS;
    const split = Math.round(width - Math.min(height, 0.4 * width));
    const box = (start, end) => ({
      left: start + left,
      top,
      width: end - start - left - right,
      height: height - top - bottom,
    });
    return [box(0, split), { ...box(split, width), againstTypical: true }];
  }

  xOf(point, { left, width, againstTypical }) {
    if (!againstTypical) return left + (width * (point + 0.5)) / this.size;
    const [low, high] = this.typicalRange;
    return (
      left + (width * (this.typical.levels[this.typical.codes[point]] - low)) / (high - low || 1)
    );
  }

  draw(context, region, map, style) {
    const overshoot = PLOT_OVERSHOOT * (style.high - style.low);
    const low = style.low - overshoot;
    const high = style.high + overshoot;
    const yOf = (value) => region.top + region.height * clamp((high - value) / (high - low), 0, 1);
    // A click picks the nearest dot, so the region keeps where they are.
    region.pixelOf = (point) => [this.xOf(point, region), yOf(map.levels[map.codes[point]])];

    const colourOf = (value) =>
      value === MISSING ? "missing" : value < low || value > high ? "beyond" : "inside";
    if (!style.isSmall) this.drawAxes(context, region, style, yOf);
    if (!style.isZ)
      this.drawDots(
        context,
        region,
        this.typical,
        style,
        (value) => yOf(value * style.gain),
        () => "typical",
      );
    this.drawDots(context, region, map, style, yOf, colourOf);

    if (!style.showsMarks || style.isSmall) return;
    drawCursorRing(context, ...region.pixelOf(this.cursor));
    if (this.finding !== null) drawRing(context, ...region.pixelOf(this.finding));
  }

  drawDots(context, region, map, { isSmall }, yOf, colourOf) {
    const stride = Math.ceil(this.size / (isSmall ? MAX_PLOTTED / 10 : MAX_PLOTTED));
    const dotSize = (this.size < 1000 ? 3.5 : 1.5) * (isSmall ? 0.6 : 1);
    let lastColour = null;
    for (let point = 0; point < this.size; point += stride) {
      const value = map.levels[map.codes[point]];
      if (Number.isNaN(value)) continue;
      // Setting a colour costs more than a dot does.
      const colour = colourOf(value);
      if (colour !== lastColour) context.fillStyle = DOT_COLOURS[colour];
      lastColour = colour;
      context.fillRect(
        this.xOf(point, region) - dotSize / 2,
        yOf(value) - dotSize / 2,
        dotSize,
        dotSize,
      );
    }
  }

  drawAxes(context, { left, top, width, height, againstTypical }, { low, high }, yOf) {
    for (const value of [low, (low + high) / 2, high]) {
      context.fillStyle = "#2a323a";
      context.fillRect(left, Math.round(yOf(value)), width, 1);
      drawLabel(context, roughly(value), left - 5, yOf(value), "right");
    }
    const title = againstTypical ? "against the typical scan's values" : "in the order of the file";
    drawLabel(context, title, left + width / 2, top + height + 12);
  }

  goTo(point) {
    this.finding = point;
    this.cursor = point ?? this.cursor;
  }

  pick(region, x, y) {
    let nearestDistance = Infinity;
    for (let point = 0; point < this.size; point++) {
      const [dotX, dotY] = region.pixelOf(point);
      const distance = Math.hypot(dotX - x, dotY - y);
      if (distance < nearestDistance) {
        nearestDistance = distance;
        this.cursor = point;
      }
    }
  }

  nudge(rightward) {
    this.cursor = clamp(this.cursor + rightward, 0, this.size - 1);
  }

  valueOf(map) {
    return map.levels[map.codes[this.cursor]];
  }

  place() {
    return this.names?.[this.cursor] ?? `${this.noun} ${this.cursor}`;
  }
}
