// The viewer: which row, layer and place it shows, and how. controls.js changes that state.
//
// It draws on plain canvases, so it needs no WebGL, which a cluster's remote desktop often lacks.
// Each part of the data has a form, such as `VoxelsForm`. A form has these members:
//   modes: the names of the ways in which it can be laid out. It must also know the mode "Small".
//   regionsIn(canvas, mode): where its pictures go.
//   draw(context, region, map, style): draw one of them.
//   goTo(point): put the cursor and the ring at the finding. With null, there is no ring.
//   pick(region, x, y), nudge(rightward, upward, inward): move the cursor by the pointer or a key.
//   valueOf(map), place(): the value at the cursor, and the words for where that is.
// It may also have drag(region, rightward, downward), scroll(region, by) and a hint.

const FORMS = { voxels: VoxelsForm, mesh: MeshForm, matrix: MatrixForm, line: LineForm };
// A z-map's window. Values beyond ±3.6 are then opaque, and an ordinary map is faint.
const Z_WINDOW = [-6, 6];
// So many rows on from the open one are loaded ahead, and the one before it.
const PLACES_LOADED_AHEAD = [1, 2, -1];
// Two panes are the default where each picture keeps this share of the area that it has in one.
const BESIDE_FROM_AREA = 0.7;

const CAPTION_HEIGHT = 22; // above each pane, as in viewer.css

const viewer = {
  cohort: null,
  forms: [],
  row: null,
  layers: [],
  finding: null,
  // What the reader has asked of the row that is still loading.
  waitingActions: [],

  part: 0,
  mode: null,
  layerKey: "scan",
  layout: null,
  windows: { values: null, z: Z_WINDOW },
  // Each of these two is null until the reader chooses, and until then follows the data.
  isBeside: null,
  showsOutline: null,
  showsAnatomy: true,
  showsVoxels: false,
  showsMarks: true,
  fitsWindow: false,

  /** Show a row at its finding. This throws a `CopyError` if its files cannot be loaded. */
  async open(row) {
    byId("viewer").classList.add("loading");
    this.waitingActions = [];
    this.loadingCohort ??= loadCohort().then((cohort) => this.setCohort(cohort));
    await this.loadingCohort;
    const { layers, finding } = await layersOf(row, this.cohort);
    if (row !== selection.row) return; // the reader has gone on meanwhile

    Object.assign(this, { row, layers, finding });
    byId("viewer").hidden = false;
    byId("viewer").classList.remove("loading");
    this.goToFinding();
    // The chosen layer stays only beside the scan, so that nobody rates another in its place.
    const hasChosenLayer = layers.some(({ key }) => key === this.layerKey);
    if (!this.setting("isBeside") || !hasChosenLayer || this.telltaleLayer())
      this.layerKey = "scan";
    byId("layers").replaceChildren(...layers.map(layerButton));
    this.draw();
    for (const action of this.waitingActions.splice(0)) action();

    setTimeout(() => {
      const comingRows = PLACES_LOADED_AHEAD.map(rowAfter).filter(hasCopy);
      for (const coming of comingRows) layersOf(coming, this.cohort).catch(() => null);
    });
  },

  setCohort(cohort) {
    this.cohort = cohort;
    this.forms = cohort.parts.map(
      (part, index) => new FORMS[part.form](part, cohort.typical[index], cohort.anatomy),
    );
    this.windows.values = cohort.window;
    byId("modes").replaceChildren(...allModes().map(modeButton));
    byId("modes").parentElement.hidden = allModes().length === 1;
  },

  /** Do the action now, or else as soon as the selected row has loaded. */
  whenOpen(action) {
    if (this.isOpen) action();
    else this.waitingActions.push(action);
  },

  get isOpen() {
    return this.row === selection.row && !byId("viewer").hidden;
  },

  get isInView() {
    return this.isOpen && currentTab === "scan";
  },

  get form() {
    return this.forms[this.part];
  },

  /**
   * The chosen layer. Beside the scan, the scan itself gives way to a real one or the typical one.
   */
  get layer() {
    const withKey = (wanted) => this.layers.find(({ key }) => key === wanted);
    if (this.layerKey !== "scan" || !this.setting("isBeside")) return withKey(this.layerKey);
    return this.telltaleLayer() ?? withKey("ordinary 0") ?? withKey("typical");
  },

  /**
   * Return the other scan that is the evidence for a duplicate or a wrong label, if there is one.
   */
  telltaleLayer() {
    const wanted = { duplicate: "Its copy", mislabelled: "Same label" }[data.diagnoses[this.row]];
    return this.layers.find(({ name }) => name === wanted);
  },

  goToFinding() {
    this.part = this.finding.part;
    this.forms.forEach((form, part) => form.goTo(part === this.part ? this.finding.point : null));
    if (!this.form.modes.includes(this.mode)) this.mode = this.form.modes[0];
  },

  /**
   * Go back to the scan itself if the layout has changed and has only one pane. A key can do that,
   * but so can a change of size, since the second pane comes and goes with the room for it.
   */
  followLayout() {
    const isBeside = this.setting("isBeside");
    const layout = `${this.part} ${this.mode} ${isBeside}`;
    if (layout !== this.layout && !isBeside) this.layerKey = "scan";
    this.layout = layout;
  },

  /** Return whether a setting applies to these data at all. */
  offers(name) {
    const { hasVoxels } = this.form;
    if (name === "showsOutline") return Boolean(hasVoxels && !this.cohort.signed);
    if (name === "showsAnatomy") return Boolean(hasVoxels && this.cohort.anatomy);
    return name !== "showsVoxels" || Boolean(hasVoxels);
  },

  setting(name) {
    if (!this.offers(name)) return false;
    if (this[name] !== null) return this[name];
    if (name === "showsOutline") return data.diagnoses[this.row] === "misregistered";
    if (this.telltaleLayer()) return true;
    const { alone, sideBySide, stacked } = this.pictureAreas();
    return Math.max(sideBySide, stacked) >= BESIDE_FROM_AREA * alone;
  },

  /** Return the area that a layer's pictures would have in one pane, and in either sort of half. */
  pictureAreas() {
    const { clientWidth, clientHeight } = byId("panes");
    const areaIn = (width, height) => {
      const regions = this.form.regionsIn({ width, height: height - CAPTION_HEIGHT }, this.mode);
      return regions.reduce((sum, region) => sum + region.width * region.height, 0);
    };
    return {
      alone: areaIn(clientWidth, clientHeight),
      sideBySide: areaIn(clientWidth / 2, clientHeight),
      stacked: areaIn(clientWidth, clientHeight / 2),
    };
  },

  /** Return the values at the two ends of a layer's colours. */
  windowOf({ map, isZ, gain = 1 }) {
    const shared = isZ ? this.windows.z : this.windows.values.map((end) => end * gain);
    if (!this.fitsWindow) return shared;

    const ends = [isZ ? [0, 1] : [0.01, 0.99], [0, 1]].map((shares) =>
      quantilesOf(map[this.part], shares),
    );
    const [low, high] = ends.find(([first, last]) => first < last) ?? shared;
    const largest = Math.max(-low, high);
    return isZ || this.cohort.signed ? [-largest, largest] : [low, high];
  },

  styleOf(layer, isSmall = false) {
    const [low, high] = this.windowOf(layer);
    const isSigned = layer.isZ || this.cohort.signed;
    let backdrop = null;
    if (this.setting("showsAnatomy")) backdrop = "anatomy";
    else if (layer.isZ && this.offers("showsOutline")) backdrop = "typical";

    return {
      low,
      high,
      backdrop,
      palette: PALETTES[backdrop ? "overlay" : isSigned ? "signed" : "grey"],
      isZ: layer.isZ,
      gain: layer.gain ?? 1,
      isSmall,
      mode: isSmall ? "Small" : this.mode,
      showsOutline: !isSmall && this.setting("showsOutline"),
      showsVoxels: this.showsVoxels,
      showsMarks: this.showsMarks,
    };
  },

  /** Return a layer's value at the cursor as text, with only the digits that its copy holds. */
  readout({ map, isZ }) {
    const value = this.form.valueOf(map[this.part]);
    if (!Number.isFinite(value)) return value === MISSING ? "no data" : "no mask";
    if (isZ) return `z = ${value.toFixed(1)}`;
    const lastDigit = 10 ** Math.round(Math.log10(map[this.part].stepAt(value)));
    return roughly(lastDigit * Math.round(value / lastDigit), 7);
  },

  /**
   * Draw a layer on a canvas, which keeps its regions so that the pointer can be placed in them.
   */
  drawLayer(canvas, layer, isSmall) {
    const { context, ...size } = prepareCanvas(canvas);
    const style = this.styleOf(layer, isSmall);
    canvas.regions = size.width && size.height ? this.form.regionsIn(size, style.mode) : [];
    for (const region of canvas.regions)
      this.form.draw(context, region, layer.map[this.part], style);
  },

  draw() {
    if (!this.isInView) return;
    this.followLayout();
    showControls();
    const isBeside = this.setting("isBeside");
    const { sideBySide, stacked } = this.pictureAreas();
    byId("panes").classList.toggle("stacked", stacked >= sideBySide);
    byId("panes").lastElementChild.hidden = !isBeside;

    const shownLayers = isBeside ? [this.layers[0], this.layer] : [this.layer];
    shownLayers.forEach((layer, index) => {
      const pane = byId("panes").children[index];
      const readout = make("span", {}, `${this.readout(layer)} at ${this.form.place()}`);
      const caption = pane.querySelector("figcaption");
      // A z-map is of this scan, and cannot be taken for its values.
      const standsIn = !isBeside && layer.key !== "scan" && !layer.isZ;
      pane.classList.toggle("other", layer.key !== "scan");
      pane.classList.toggle("stand-in", standsIn);
      caption.replaceChildren(make("b", {}, layer.title), readout);
      if (standsIn)
        caption.prepend(make("strong", {}, `Not the ${data.noun} that you rate. Press 1 for it.`));
      pane.querySelector("canvas").ariaLabel = layer.title;
      this.drawLayer(pane.querySelector("canvas"), layer, false);
    });

    this.layers.forEach((layer, index) => {
      const button = byId("layers").children[index];
      button.ariaPressed = layer === this.layer;
      button.querySelector(".value").textContent = this.readout(layer);
      this.drawLayer(button.querySelector("canvas"), layer, true);
    });
  },

  /** Draw with the next frame, however many changes come before it. */
  drawSoon() {
    if (this.isInView) this.followLayout(); // at once, since the next key may choose a layer
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  },
};
