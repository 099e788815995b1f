// The form in which the viewer shows a volume: three planes, a mosaic or one plane.
// Left is on the left. viewer.js says what each form provides.

// The letters at the left and the right edge of a sagittal, a coronal and an axial slice.
const SLICE_SIDES = ["PA", "LR", "LR"];
const AXIAL = 2;
// A volume is a slab if one side is this many times another, as in views.py.
const SLAB_RATIO = 4;
// The gap between two planes, as a share of the volume's longest side.
const PLANE_GAP = 0.03;
const MOSAIC_SLICES = 21;
// A picture with a shorter side than this, in pixels, has no room for labels.
const SMALLEST_LABELLED = 50;

/** Round as NumPy does, so that the viewer gives the very coordinates that a reason does. */
function roundHalfToEven(number) {
  return Math.abs(number % 1) === 0.5 ? 2 * Math.round(number / 2) : Math.round(number);
}

class VoxelsForm {
  constructor({ shape, affine }, typical, anatomy) {
    Object.assign(this, { shape, affine, typical, anatomy });
    this.voxelSizes = [0, 1, 2].map((axis) =>
      Math.hypot(...affine.slice(0, 3).map((row) => row[axis])),
    );
    this.lengths = shape.map((length, axis) => length * this.voxelSizes[axis]);
    this.cursor = shape.map((length) => Math.floor(length / 2));
    this.finding = null;
    // Every scan has the same backdrops and outlines, so they are kept from one to the next.
    this.recentSlices = new Recent(120);

    this.slicesInMask = [0, 1, 2].map((axis) =>
      [...Array(shape[axis]).keys()].filter(
        (position) => !sliceOfMap(typical, shape, axis, position).values.every(Number.isNaN),
      ),
    );

    // The main axis is the one across the slices of the mosaic and of the small pictures.
    const shortest = Math.min(...this.lengths);
    this.isSlab = SLAB_RATIO * shortest < Math.max(...this.lengths);
    this.axis = this.isSlab ? this.lengths.indexOf(shortest) : AXIAL;
    if (shape.includes(1)) this.axis = shape.lastIndexOf(1);
    this.modes = shape.includes(1) ? ["One plane"] : ["Three planes", "Mosaic", "One plane"];
    this.hasVoxels = true;
  }

  /** Return the width and the height of a slice across this axis, in mm. */
  sizeOf(axis) {
    return IN_PLANE[axis].map((inPlane) => this.lengths[inPlane]);
  }

  /** Return the region of each slice, with its `axis` and its `position` along that. */
  regionsIn(canvas, mode) {
    if (mode === "Three planes") return this.threePlanesIn(canvas);

    const positions = this.slicesInMask[this.axis];
    const nSlices = positions.length;
    const count = mode === "Mosaic" ? Math.min(MOSAIC_SLICES, nSlices) : 1;
    const [width, height] = this.sizeOf(this.axis);
    const regions = gridRegions(count, width / height, canvas, 2).map((region, index) => ({
      ...region,
      axis: this.axis,
      isFirst: index === 0,
      position: positions[Math.floor(((index + 0.5) * nSlices) / count)],
    }));

    // The slice through the crosshair takes the place of the nearest one.
    const distance = ({ position }) => Math.abs(position - this.cursor[this.axis]);
    const nearest = regions.reduce((best, region) =>
      distance(region) < distance(best) ? region : best,
    );
    nearest.position = this.cursor[this.axis];
    return regions;
  }

  /**
   * Return the ways to place the three planes: the `size` of each, and its planes' `centres`, in
   * mm.
   */
  layouts() {
    const [x, y, z] = this.lengths;
    const gap = PLANE_GAP * Math.max(x, y, z);
    const tallest = Math.max(y, z);
    const widest = Math.max(x, y);
    const row = {
      size: [y + 2 * (x + gap), tallest],
      centres: [y / 2, y + gap + x / 2, y + 2 * gap + 1.5 * x].map((across) => [
        across,
        tallest / 2,
      ]),
    };
    const column = {
      size: [widest, y + 2 * (z + gap)],
      centres: [y + 2 * gap + 1.5 * z, y + gap + z / 2, y / 2].map((down) => [widest / 2, down]),
    };
    // The axial slice goes below the coronal one.
    const folded = {
      size: [y + gap + x, z + gap + y],
      centres: [
        [y / 2, z / 2],
        [y + gap + x / 2, z / 2],
        [y + gap + x / 2, z + gap + y / 2],
      ],
    };
    // A slab's two edges go close around its face.
    return this.isSlab ? [[row, folded, column][this.axis]] : [row, folded];
  }

  /** Return the regions of the three planes on one scale, in the layout that makes them largest. */
  threePlanesIn({ width, height }) {
    const scaleOf = ({ size }) => Math.min((width - REGION_GAP) / size[0], height / size[1]);
    const layout = this.layouts().reduce((best, next) =>
      scaleOf(next) > scaleOf(best) ? next : best,
    );
    const scale = scaleOf(layout);

    return layout.centres.map(([centreX, centreY], axis) => {
      const size = this.sizeOf(axis).map((length) => Math.max(Math.round(scale * length), 1));
      return {
        left: Math.round(width / 2 + scale * (centreX - layout.size[0] / 2) - size[0] / 2),
        top: Math.round(height / 2 + scale * (centreY - layout.size[1] / 2) - size[1] / 2),
        width: size[0],
        height: size[1],
        axis,
        position: this.cursor[axis],
      };
    });
  }

  draw(context, region, map, style) {
    const { axis, position } = region;
    const extent = IN_PLANE[axis].map((inPlane) => this.shape[inPlane]);
    const isSmooth = !style.showsVoxels;
    const values = enlarge(sliceOfMap(map, this.shape, axis, position), extent, region, isSmooth);
    const backdrop = style.backdrop && this.sharedSlice(style.backdrop, region, extent);
    const image = paint(values, region.width, region.height, style, backdrop);
    if (style.showsOutline)
      paintOutline(image, this.sharedSlice("typical", region, extent), this.outlineGrey());
    drawImage(context, image, region, isSmooth);

    if (style.showsMarks && position === this.cursor[axis]) {
      drawCrosshair(context, region, ...this.pixelOf(this.cursor, region));
    }
    if (style.isSmall) return;
    if (style.showsMarks && position === this.finding?.[axis])
      drawRing(context, ...this.pixelOf(this.finding, region), clamp(region.width / 16, 7, 14));
    this.drawLabels(context, region, style.mode);
  }

  /** Return the greys of the "anatomy" or of the "typical" scan at a region's pixels. */
  sharedSlice(name, region, extent) {
    const { axis, position, width, height } = region;
    return this.recentSlices.get(`${name} ${axis} ${position} ${width} ${height}`, () => {
      if (name === "anatomy") {
        const slice = sliceOfAnatomy(this.anatomy, this.shape, this.voxelSizes, axis, position);
        return enlarge(slice, extent, region, true);
      }
      const slice = sliceOfMap(this.typical, this.shape, axis, position);
      slice.values = slice.values.map((value) => this.typicalGrey(value));
      return enlarge(slice, extent, region, true);
    });
  }

  typicalGrey(value) {
    this.typicalRange ??= quantilesOf(this.typical, [0.01, 0.995]);
    const [low, high] = this.typicalRange;
    return Number.isFinite(value) ? 255 * clamp((value - low) / (high - low || 1), 0, 1) : 0;
  }

  /**
   * Return the grey half-way between the typical scan's bright and dark parts, found by two-means.
   */
  outlineGrey() {
    if (this.threshold) return this.threshold;
    const shares = Array.from({ length: 100 }, (_, percent) => (percent + 0.5) / 100);
    const greys = quantilesOf(this.typical, shares).map((value) => this.typicalGrey(value));
    const mean = (numbers) =>
      numbers.reduce((sum, number) => sum + number, 0) / (numbers.length || 1);
    let threshold = mean(greys);
    for (let round = 0; round < 10; round++) {
      const bright = greys.filter((grey) => grey > threshold);
      const dark = greys.filter((grey) => grey <= threshold);
      threshold = (mean(bright) + mean(dark)) / 2;
    }
    return (this.threshold = threshold);
  }

  drawLabels(context, { left, top, width, height, axis, position, isFirst }, mode) {
    if (Math.min(width, height) < SMALLEST_LABELLED) return;
    if (mode === "Mosaic") {
      const millimetres = applyAffine(this.affine, this.cursor.with(axis, position))[axis];
      const name = isFirst ? `${"xyz"[axis]} = ` : "";
      drawLabel(context, `${name}${roundHalfToEven(millimetres)}`, left + 1, top + 7, "left");
      if (!isFirst) return;
    }
    drawLabel(context, SLICE_SIDES[axis][0], left + 8, top + height - 8);
    drawLabel(context, SLICE_SIDES[axis][1], left + width - 8, top + height - 8);
  }

  pixelOf(voxel, { left, top, width, height, axis }) {
    const [across, up] = IN_PLANE[axis];
    return [
      left + (width * (voxel[across] + 0.5)) / this.shape[across],
      top + height - (height * (voxel[up] + 0.5)) / this.shape[up],
    ];
  }

  goTo(point) {
    const [nx, ny] = this.shape;
    this.finding =
      point === null
        ? null
        : [point % nx, Math.floor(point / nx) % ny, Math.floor(point / (nx * ny))];
    if (this.finding) this.cursor = [...this.finding];
  }

  pick(region, x, y) {
    const [across, up] = IN_PLANE[region.axis];
    const voxel = [];
    voxel[region.axis] = region.position;
    voxel[across] = Math.floor((this.shape[across] * (x - region.left)) / region.width);
    voxel[up] = Math.floor(this.shape[up] * (1 - (y - region.top) / region.height));
    this.moveTo(voxel);
    if (!this.isSlab) this.axis = region.axis;
  }

  nudge(rightward, upward, inward, axis = this.axis) {
    const [across, up] = IN_PLANE[axis];
    const voxel = [...this.cursor];
    voxel[across] += rightward;
    voxel[up] += upward;
    voxel[axis] += inward;
    this.moveTo(voxel);
  }

  scroll(region, by) {
    this.nudge(0, 0, by, region.axis);
  }

  moveTo(voxel) {
    this.cursor = voxel.map((position, axis) => clamp(position, 0, this.shape[axis] - 1));
  }

  valueOf(map) {
    return valueAtVoxel(map, this.shape, this.cursor);
  }

  place() {
    // An animal's voxels need decimals.
    const stepsPerUnit = Math.max(...this.voxelSizes) < 0.5 ? 100 : 1;
    const rounded = (value) => roundHalfToEven(value * stepsPerUnit) / stepsPerUnit;
    return `(${applyAffine(this.affine, this.cursor).map(rounded).join(", ")}) mm`;
  }
}
