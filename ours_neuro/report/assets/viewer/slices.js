// Cut a slice out of a volume, and enlarge it to the pixels of a picture.
//
// A slice has `values` with the bottom row first, its `width` and `height`, and the `spacing` of
// its samples along both, in voxels. The volume is in RAS order, and its first axis runs fastest.

// The axes that run rightwards and upwards in a sagittal, a coronal and an axial slice.
const IN_PLANE = [
  [1, 2],
  [0, 2],
  [0, 1],
];

const applyAffine = (affine, [x, y, z]) =>
  affine.slice(0, 3).map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);

/**
 * Return the lengths of a map's axes as it is stored, and how far apart its codes lie along each.
 */
function storageOf(map, shape) {
  const lengths = shape.map((length, axis) => Math.ceil(length / map.strides[axis]));
  const indexAlong = (axis, voxel) =>
    Math.min(Math.round(voxel / map.strides[axis]), lengths[axis] - 1);
  return { lengths, jumps: [1, lengths[0], lengths[0] * lengths[1]], indexAlong };
}

function valueAtVoxel(map, shape, voxel) {
  const { jumps, indexAlong } = storageOf(map, shape);
  const index = voxel.reduce(
    (sum, position, axis) => sum + indexAlong(axis, position) * jumps[axis],
    0,
  );
  return map.levels[map.codes[index]];
}

function sliceOfMap(map, shape, axis, position) {
  const { lengths, jumps, indexAlong } = storageOf(map, shape);
  const [across, up] = IN_PLANE[axis];
  const width = lengths[across];
  const height = lengths[up];
  const start = indexAlong(axis, position) * jumps[axis];

  const values = new Float32Array(width * height);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      values[y * width + x] = map.levels[map.codes[start + x * jumps[across] + y * jumps[up]]];
    }
  }
  return { values, width, height, spacing: [map.strides[across], map.strides[up]] };
}

/** Return the template's shades in a slice of the maps' grid, at about every millimetre. */
function sliceOfAnatomy(anatomy, shape, voxelSizes, axis, position) {
  const [across, up] = IN_PLANE[axis];
  const spacing = [across, up].map((inPlane) => Math.min(1 / voxelSizes[inPlane], 1));
  const width = Math.ceil(shape[across] / spacing[0]);
  const height = Math.ceil(shape[up] / spacing[1]);

  const corner = applyAffine(anatomy.fromVoxels, [0, 0, 0].with(axis, position));
  const perColumn = anatomy.fromVoxels.map((row) => row[across] * spacing[0]);
  const perRow = anatomy.fromVoxels.map((row) => row[up] * spacing[1]);
  const [nx, ny, nz] = anatomy.shape;

  const values = new Float32Array(width * height);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const i = Math.round(corner[0] + x * perColumn[0] + y * perRow[0]);
      const j = Math.round(corner[1] + x * perColumn[1] + y * perRow[1]);
      const k = Math.round(corner[2] + x * perColumn[2] + y * perRow[2]);
      const isInside = i >= 0 && i < nx && j >= 0 && j < ny && k >= 0 && k < nz;
      if (isInside) values[y * width + x] = anatomy.shades[i + nx * (j + ny * k)];
    }
  }
  return { values, width, height, spacing };
}

/**
 * Return, for each pixel along one side, the samples on both sides of it and the second's weight.
 */
function neighboursAlong(nPixels, nVoxels, nSamples, spacing, isSmooth) {
  const first = new Int32Array(nPixels);
  const second = new Int32Array(nPixels);
  const weight = new Float32Array(nPixels);
  for (let pixel = 0; pixel < nPixels; pixel++) {
    const position = clamp((((pixel + 0.5) * nVoxels) / nPixels - 0.5) / spacing, 0, nSamples - 1);
    first[pixel] = isSmooth ? Math.floor(position) : Math.round(position);
    second[pixel] = isSmooth ? Math.ceil(position) : first[pixel];
    weight[pixel] = isSmooth ? position - first[pixel] : 0;
  }
  return { first, second, weight };
}

/**
 * Return a slice's value at each pixel of a region, with the top row first.
 * `extent` is the slice's width and height in voxels. With `isSmooth`, it is interpolated linearly.
 */
function enlarge(slice, extent, { width, height }, isSmooth) {
  const columns = neighboursAlong(width, extent[0], slice.width, slice.spacing[0], isSmooth);
  const rows = neighboursAlong(height, extent[1], slice.height, slice.spacing[1], isSmooth);
  const enlarged = new Float32Array(width * height);
  for (let y = 0; y < height; y++) {
    const lowerRow = rows.first[y] * slice.width;
    const upperRow = rows.second[y] * slice.width;
    const start = (height - 1 - y) * width;
    for (let x = 0; x < width; x++) {
      enlarged[start + x] = interpolate(
        slice.values[lowerRow + columns.first[x]],
        slice.values[lowerRow + columns.second[x]],
        slice.values[upperRow + columns.first[x]],
        slice.values[upperRow + columns.second[x]],
        columns.weight[x],
        rows.weight[y],
      );
    }
  }
  return enlarged;
}

/**
 * Interpolate between four corners. At the edge of the data, only those that have a value count.
 */
function interpolate(lowerLeft, lowerRight, upperLeft, upperRight, rightward, upward) {
  const lower = lowerLeft + rightward * (lowerRight - lowerLeft);
  const upper = upperLeft + rightward * (upperRight - upperLeft);
  const value = lower + upward * (upper - lower);
  if (Number.isFinite(value)) return value;
  // This is most of the background.
  if (
    Object.is(lowerLeft, lowerRight) &&
    Object.is(upperLeft, upperRight) &&
    Object.is(lowerLeft, upperLeft)
  ) {
    return lowerLeft;
  }

  const corners = [lowerLeft, lowerRight, upperLeft, upperRight];
  let sum = 0;
  let knownWeight = 0;
  let missingWeight = 0;
  corners.forEach((corner, index) => {
    const weight = (index % 2 ? rightward : 1 - rightward) * (index < 2 ? 1 - upward : upward);
    if (corner === MISSING) missingWeight += weight;
    if (!Number.isFinite(corner)) return;
    sum += weight * corner;
    knownWeight += weight;
  });
  if (knownWeight + missingWeight < 0.5) return OUTSIDE;
  return missingWeight > knownWeight ? MISSING : sum / knownWeight;
}
