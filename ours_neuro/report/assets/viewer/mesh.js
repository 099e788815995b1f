// The form in which the viewer shows a surface: each hemisphere from two opposite sides, which turn
// together. viewer.js says what each form provides.

const MESH_ASPECT = 1.3;
// A drag turns the mesh by so many radians for each pixel, and an arrow key by so many.
const TURN_PER_PIXEL = 0.01;
const TURN_PER_KEY = Math.PI / 12;
// A vertex whose normal points sideways less than this is at the rim of both usual views.
const LEAST_SIDEWAYS = 0.7;
// The vertices outside the mask, such as the medial wall, get this grey before they are dimmed.
const UNMASKED_GREY = 255;

class MeshForm {
  constructor({ hemispheres }) {
    // The points of the map are the vertices of each hemisphere in turn.
    let offset = 0;
    this.meshes = hemispheres.map((hemisphere) => {
      const nVertices = hemisphere.points.length / 3;
      offset += nVertices;
      return {
        ...hemisphere,
        normals: vertexNormals(hemisphere),
        offset: offset - nVertices,
        nVertices,
      };
    });
    this.modes = ["Surface"];
    this.hint = "Drag to turn the surface.";
    this.turn = 0; // from the side towards the front
    this.tilt = 0; // from the side towards the top
    this.cursor = 0;
    this.finding = null;
    this.recentRasters = new Recent(12);
  }

  meshOf(point) {
    return this.meshes.findLast((mesh) => mesh.offset <= point);
  }

  /**
   * Return the region of each view, with its `mesh` and whether it `isOpposite` to the outer view.
   */
  regionsIn(canvas, mode) {
    let views = this.meshes.flatMap((mesh) =>
      [false, true].map((isOpposite) => ({ mesh, isOpposite })),
    );
    if (mode === "Small") {
      const mesh = this.meshOf(this.cursor);
      const nearness = (view) => this.nearnessOf(this.cursor, view);
      const [outer, inner] = views.filter((view) => view.mesh === mesh);
      views = [nearness(outer) >= nearness(inner) ? outer : inner];
    }
    return gridRegions(views.length, MESH_ASPECT, canvas).map((region, index) => ({
      ...region,
      ...views[index],
    }));
  }

  axesOf({ mesh, isOpposite }) {
    const azimuth = mesh.side === "right" ? this.turn : Math.PI - this.turn;
    return isOpposite ? viewAxes(azimuth + Math.PI, -this.tilt) : viewAxes(azimuth, this.tilt);
  }

  rasterOf(region) {
    const { mesh, isOpposite, width, height } = region;
    const key = [mesh.offset, isOpposite, width, height, this.turn, this.tilt].join(" ");
    return this.recentRasters.get(key, () => {
      const raster = rasterise(mesh, this.axesOf(region), width, height);
      return { ...raster, pixelLight: valuesAtPixels(mesh, raster, raster.light) };
    });
  }

  /** Return how far a point lies before the surface in a view: about 0, or less if it is hidden. */
  nearnessOf(point, view) {
    const raster = this.rasterOf({ ...view, width: 200, height: 140 });
    const vertex = point - view.mesh.offset;
    const pixel = Math.round(raster.y[vertex]) * raster.width + Math.round(raster.x[vertex]);
    return Math.min(raster.nearness[vertex] - raster.nearest[pixel], 0);
  }

  draw(context, region, map, style) {
    const { mesh, width, height } = region;
    const raster = this.rasterOf(region);
    const codes = map.codes.subarray(mesh.offset, mesh.offset + mesh.nVertices);
    const values = valuesAtPixels(
      mesh,
      raster,
      new Float32Array(codes).map((code) => map.levels[code]),
    );
    const image = paint(
      values,
      width,
      height,
      style,
      new Uint8Array(values.length).fill(UNMASKED_GREY),
    );
    raster.pixelLight.forEach((light, pixel) => {
      // The darkest values keep some grey, so that the mesh does not vanish into the background.
      for (let at = 4 * pixel; at < 4 * pixel + 3; at++)
        image.data[at] = (0.85 * image.data[at] + 38) * light;
    });
    drawImage(context, image, region);

    if (style.showsMarks) this.drawMark(context, region, this.cursor, drawCursorRing);
    if (style.isSmall) return;
    if (style.showsMarks && this.finding !== null)
      this.drawMark(context, region, this.finding, drawRing);
    this.drawLabels(context, region);
  }

  /** Mark a point in the one of its two views in which it is less hidden. */
  drawMark(context, region, point, drawAt) {
    const { mesh, isOpposite } = region;
    if (this.meshOf(point) !== mesh) return;
    if (this.nearnessOf(point, region) < this.nearnessOf(point, { mesh, isOpposite: !isOpposite }))
      return;
    const { x, y } = this.rasterOf(region);
    drawAt(context, region.left + x[point - mesh.offset], region.top + y[point - mesh.offset]);
  }

  drawLabels(context, region) {
    const { left, top, width, height, mesh, isOpposite } = region;
    const [x, y] = this.axesOf(region).rightward;
    const sides = Math.abs(y) > Math.abs(x) ? (y > 0 ? "PA" : "AP") : x > 0 ? "LR" : "RL";
    const isUsualView = mesh.side && !this.turn && !this.tilt;
    const view = isUsualView ? (isOpposite ? " medial" : " lateral") : "";
    const bottom = top + height - 6;
    drawLabel(context, sides[0], left + 8, bottom);
    drawLabel(context, sides[1], left + width - 8, bottom);
    drawLabel(context, mesh.side + view, left + width / 2, bottom);
  }

  /** Go to a point, and turn the mesh only if neither usual view would show it well. */
  goTo(point) {
    this.finding = point;
    this.turn = 0;
    this.tilt = 0;
    if (point === null) return;

    this.cursor = point;
    const mesh = this.meshOf(point);
    const start = 3 * (point - mesh.offset);
    const [x, y, z] = mesh.normals.subarray(start, start + 3);
    if (Math.abs(x) >= LEAST_SIDEWAYS) return;
    // The outer view looks along the normal or against it, and so one of the two views faces it.
    const sign = x >= 0 === (mesh.side === "right") ? 1 : -1;
    this.turn = 0.6 * Math.atan2(sign * y, Math.abs(x));
    this.tilt = 0.6 * Math.asin(clamp(sign * z, -1, 1));
  }

  pick(region, x, y) {
    const pixel = Math.round(y - region.top) * region.width + Math.round(x - region.left);
    const vertex = vertexAtPixel(region.mesh, this.rasterOf(region), pixel);
    if (vertex >= 0) this.cursor = region.mesh.offset + vertex;
  }

  drag({ mesh, isOpposite }, rightward, downward) {
    this.turnBy(
      TURN_PER_PIXEL * (mesh.side === "right" ? -rightward : rightward),
      TURN_PER_PIXEL * (isOpposite ? -downward : downward),
    );
  }

  nudge(rightward, upward) {
    this.turnBy(TURN_PER_KEY * rightward, -TURN_PER_KEY * upward);
  }

  turnBy(turn, tilt) {
    this.turn += turn;
    this.tilt = clamp(this.tilt + tilt, -Math.PI / 2, Math.PI / 2);
  }

  valueOf(map) {
    return map.levels[map.codes[this.cursor]];
  }

  place() {
    const mesh = this.meshOf(this.cursor);
    return `${mesh.side} vertex ${this.cursor - mesh.offset}`.trim();
  }
}
