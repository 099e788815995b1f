// Find which triangle of a mesh each pixel shows. Any map is then drawn by looking up its vertices.

/** Return the unit normal at each vertex, as the sum of those of its triangles. */
function vertexNormals({ points, triangles }) {
  const normals = new Float32Array(points.length);
  for (let start = 0; start < triangles.length; start += 3) {
    const corners = [0, 1, 2].map((corner) => 3 * triangles[start + corner]);
    const edgeTo = (corner) =>
      [0, 1, 2].map((axis) => points[corners[corner] + axis] - points[corners[0] + axis]);
    const [ax, ay, az] = edgeTo(1);
    const [bx, by, bz] = edgeTo(2);
    for (const corner of corners) {
      normals[corner] += ay * bz - az * by;
      normals[corner + 1] += az * bx - ax * bz;
      normals[corner + 2] += ax * by - ay * bx;
    }
  }
  for (let start = 0; start < normals.length; start += 3) {
    const length = Math.hypot(normals[start], normals[start + 1], normals[start + 2]) || 1;
    for (let axis = 0; axis < 3; axis++) normals[start + axis] /= length;
  }
  return normals;
}

/** Return the directions that point rightwards, upwards and at a viewer with these angles. */
function viewAxes(azimuth, elevation) {
  const [cosA, sinA] = [Math.cos(azimuth), Math.sin(azimuth)];
  const [cosE, sinE] = [Math.cos(elevation), Math.sin(elevation)];
  return {
    rightward: [-sinA, cosA, 0],
    upward: [-sinE * cosA, -sinE * sinA, cosE],
    outward: [cosE * cosA, cosE * sinA, sinE],
  };
}

/**
 * Return each vertex's `x` and `y` in a picture that the mesh fills, its `nearness` and its
 * `light`.
 */
function projectVertices({ points, normals }, axes, width, height) {
  const along = (vectors, [x, y, z]) => {
    const lengths = new Float32Array(vectors.length / 3);
    for (let vertex = 0; vertex < lengths.length; vertex++) {
      lengths[vertex] =
        x * vectors[3 * vertex] + y * vectors[3 * vertex + 1] + z * vectors[3 * vertex + 2];
    }
    return lengths;
  };
  const rangeOf = (numbers) => [
    numbers.reduce((a, b) => Math.min(a, b)),
    numbers.reduce((a, b) => Math.max(a, b)),
  ];

  const rightward = along(points, axes.rightward);
  const upward = along(points, axes.upward);
  const [leftmost, rightmost] = rangeOf(rightward);
  const [lowest, highest] = rangeOf(upward);
  // Some room is left for the labels.
  const scale = Math.min(
    (0.96 * width) / (rightmost - leftmost),
    (0.84 * height) / (highest - lowest),
  );
  return {
    x: rightward.map((position) => width / 2 + scale * (position - (leftmost + rightmost) / 2)),
    y: upward.map((position) => height / 2 - scale * (position - (lowest + highest) / 2)),
    nearness: along(points, axes.outward),
    // The light comes from the viewer. Both sides of a triangle are lit, as files differ in order.
    light: along(normals, axes.outward).map((facing) => 0.45 + 0.55 * Math.abs(facing)),
  };
}

/**
 * Return the projected vertices, and for each pixel the start of its nearest triangle in `starts`,
 * or -1, with the `weights` of that triangle's three corners.
 */
function rasterise(mesh, axes, width, height) {
  const projected = projectVertices(mesh, axes, width, height);
  const { x, y, nearness } = projected;
  const starts = new Int32Array(width * height).fill(-1);
  const weights = new Float32Array(3 * width * height);
  const nearest = new Float32Array(width * height).fill(-Infinity);

  for (let start = 0; start < mesh.triangles.length; start += 3) {
    const a = mesh.triangles[start];
    const b = mesh.triangles[start + 1];
    const c = mesh.triangles[start + 2];
    const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
    const right = Math.max(x[a], x[b], x[c]);
    const bottom = Math.max(y[a], y[b], y[c]);
    for (let row = Math.ceil(Math.min(y[a], y[b], y[c])); row <= bottom; row++) {
      for (let column = Math.ceil(Math.min(x[a], x[b], x[c])); column <= right; column++) {
        const weightB = ((column - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (row - y[a])) / area;
        const weightC = ((x[b] - x[a]) * (row - y[a]) - (column - x[a]) * (y[b] - y[a])) / area;
        const weightA = 1 - weightB - weightC;
        const pixel = row * width + column;
        const depth = weightA * nearness[a] + weightB * nearness[b] + weightC * nearness[c];
        const isInside = Math.min(weightA, weightB, weightC) > -1e-4; // rounding must leave no seam
        if (!isInside || depth <= nearest[pixel]) continue;

        nearest[pixel] = depth;
        starts[pixel] = start;
        weights[3 * pixel] = weightA;
        weights[3 * pixel + 1] = weightB;
        weights[3 * pixel + 2] = weightC;
      }
    }
  }
  return { ...projected, starts, weights, nearest, width };
}

/** Return the vertex that is closest to a pixel of a raster, or -1 where the pixel is empty. */
function vertexAtPixel(mesh, { starts, weights }, pixel) {
  if (!(starts[pixel] >= 0)) return -1;
  const first = 3 * pixel;
  let corner = weights[first + 1] > weights[first] ? 1 : 0;
  if (weights[first + 2] > weights[first + corner]) corner = 2;
  return mesh.triangles[starts[pixel] + corner];
}

/** Return a number for each vertex as one for each pixel. An empty pixel gets `OUTSIDE`. */
function valuesAtPixels(mesh, raster, vertexValues) {
  const { starts, weights } = raster;
  const values = new Float32Array(starts.length).fill(OUTSIDE);
  for (let pixel = 0; pixel < starts.length; pixel++) {
    if (starts[pixel] < 0) continue;
    let sum = 0;
    for (let corner = 0; corner < 3; corner++) {
      sum += weights[3 * pixel + corner] * vertexValues[mesh.triangles[starts[pixel] + corner]];
    }
    values[pixel] = Number.isFinite(sum) ? sum : vertexValues[vertexAtPixel(mesh, raster, pixel)];
  }
  return values;
}
