// The form in which the viewer shows a connectome, with its first parcel at the top left.
// viewer.js says what each form provides.

class MatrixForm {
  constructor({ names }) {
    this.names = names;
    this.modes = ["Matrix"];
    this.cursor = [0, 1]; // a row and a column
    this.finding = null;
  }

  regionsIn(canvas) {
    return gridRegions(1, 1, canvas);
  }

  /** Only the upper triangle is stored. */
  valueAt(map, row, column) {
    return map.levels[map.codes[Math.min(row, column) * this.names.length + Math.max(row, column)]];
  }

  draw(context, region, map, style) {
    // A small picture of a large matrix takes every so many parcels.
    const nParcels = this.names.length;
    const size = style.isSmall ? Math.min(nParcels, 2 * region.width) : nParcels;
    const parcels = Array.from({ length: size }, (_, index) =>
      Math.floor((index * nParcels) / size),
    );
    const values = new Float32Array(size * size);
    for (let row = 0; row < size; row++) {
      for (let column = 0; column < size; column++) {
        values[row * size + column] = this.valueAt(map, parcels[row], parcels[column]);
      }
    }
    drawImage(context, paint(values, size, size, style), region, size > region.width / 2);

    if (!style.showsMarks) return;
    drawCursorRing(context, ...this.pixelOf(this.cursor, region));
    if (this.finding && !style.isSmall) drawRing(context, ...this.pixelOf(this.finding, region));
  }

  pixelOf([row, column], { left, top, width }) {
    const cellSize = width / this.names.length;
    return [left + (column + 0.5) * cellSize, top + (row + 0.5) * cellSize];
  }

  goTo(point) {
    const nParcels = this.names.length;
    this.finding = point === null ? null : [Math.floor(point / nParcels), point % nParcels];
    this.cursor = this.finding ?? this.cursor;
  }

  pick({ left, top, width }, x, y) {
    this.moveTo(
      [y - top, x - left].map((pixels) => Math.floor((pixels * this.names.length) / width)),
    );
  }

  nudge(rightward, upward) {
    this.moveTo([this.cursor[0] - upward, this.cursor[1] + rightward]);
  }

  moveTo(cell) {
    this.cursor = cell.map((parcel) => clamp(parcel, 0, this.names.length - 1));
  }

  valueOf(map) {
    return this.valueAt(map, ...this.cursor);
  }

  place() {
    return `parcels ${this.names[this.cursor[0]]} and ${this.names[this.cursor[1]]}`;
  }
}
