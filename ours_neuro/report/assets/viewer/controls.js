// What the keys, the buttons and the pointer do in the viewer.

// A key narrows or widens the window by this factor.
const CONTRAST_STEP = 1.25;
// The wheel steps by one slice for each so many pixels, of which a touchpad sends a few at a time.
const WHEEL_PIXELS = 40;
// A press that moves less than this many pixels is a click.
const CLICK_SLACK = 3;

function layerButton(layer, index) {
  const caption = make(
    "span",
    { className: "caption" },
    index < 9 && make("kbd", {}, String(index + 1)),
    make("span", { className: "title" }, layer.name),
  );
  const value = make("span", { className: "value" });
  const onclick = redrawing(() => chooseLayer(index));
  const title = layer.about ?? layer.title;
  return make("button", { title, onclick }, make("canvas"), value, caption);
}

function chooseLayer(index) {
  viewer.layerKey = viewer.layers[index]?.key ?? viewer.layerKey;
}

/** Go on to the next layer, or back by one. Beside the scan, the scan itself is passed over. */
function cycleLayers(by) {
  const choices = viewer.layers.slice(viewer.setting("isBeside") ? 1 : 0);
  viewer.layerKey = choices.at((choices.indexOf(viewer.layer) + by) % choices.length).key;
}

/** Return every mode of every form, each as [part, mode]. */
const allModes = () => viewer.forms.flatMap((form, part) => form.modes.map((mode) => [part, mode]));

const indexOfMode = () =>
  allModes().findIndex(([part, mode]) => part === viewer.part && mode === viewer.mode);

function modeButton([part, mode]) {
  return make("button", { onclick: redrawing(() => Object.assign(viewer, { part, mode })) }, mode);
}

function cycleModes() {
  const modes = allModes();
  [viewer.part, viewer.mode] = modes[(indexOfMode() + 1) % modes.length];
}

function toggleSetting(name) {
  if (viewer.offers(name)) viewer[name] = !viewer.setting(name);
}

/** Give the chosen layer this window, and with it all the layers of its sort. */
function setWindow(low, high) {
  if (!(low < high && Number.isFinite(high - low))) return;
  const { isZ, gain = 1 } = viewer.layer;
  viewer.windows[isZ ? "z" : "values"] = [low / gain, high / gain];
  viewer.fitsWindow = false;
}

function scaleWindow(factor) {
  const [low, high] = viewer.windowOf(viewer.layer);
  const anchor = viewer.layer.isZ || viewer.cohort.signed ? 0 : low;
  setWindow(anchor + factor * (low - anchor), anchor + factor * (high - anchor));
}

/** Return the sentences below the pictures. */
function legendOfViewer() {
  const { words, isFault, point } = viewer.finding;
  const { codes, levels, strides } = viewer.layers[0].map[viewer.part];
  const meaning = isFault ? "the finding" : "where it differs most";
  const sentences = [
    viewer.layer.about,
    point === null
      ? `This mesh lacks ${meaning}: ${words}.`
      : `The ring marks ${meaning}: ${words}.`,
    codes.includes(levels.indexOf(MISSING)) && "Pink means no data.",
    viewer.setting("showsOutline") && `Yellow outlines the typical ${data.noun}.`,
    viewer.setting("showsAnatomy") && "The anatomy is MNI152's, dimmed outside the mask.",
    Math.max(...strides) > 1 && "This copy is coarsened: review --show gives it whole.",
    viewer.form.hint,
  ];
  return sentences.filter(Boolean).join(" ");
}

function showControls() {
  for (const button of all("[data-setting]")) {
    button.hidden = !viewer.offers(button.dataset.setting);
    button.ariaPressed = viewer.setting(button.dataset.setting);
  }
  all("#modes button").forEach((button, index) => (button.ariaPressed = index === indexOfMode()));

  const { low, high, palette } = viewer.styleOf(viewer.layer);
  for (const [id, end] of Object.entries({ "window-low": low, "window-high": high })) {
    if (document.activeElement !== byId(id)) byId(id).value = roughly(end);
  }
  byId("window-colours").style.background = gradientOf(palette);
  byId("legend").textContent = byId("legend").title = legendOfViewer();
}

/** Return a handler that does the action, and then draws the viewer again. */
const redrawing = (action) => (event) => {
  action(event);
  viewer.drawSoon();
};

const VIEWER_ACTIONS = {
  v: (event) => cycleLayers(event.shiftKey ? -1 : 1),
  m: cycleModes,
  f: () => viewer.goToFinding(),
  b: () => toggleSetting("isBeside"),
  o: () => toggleSetting("showsOutline"),
  a: () => toggleSetting("showsAnatomy"),
  i: () => toggleSetting("showsVoxels"),
  c: () => toggleSetting("showsMarks"),
  w: () => toggleSetting("fitsWindow"),
  "+": () => scaleWindow(1 / CONTRAST_STEP),
  "=": () => scaleWindow(1 / CONTRAST_STEP), // the same key without Shift
  "-": () => scaleWindow(CONTRAST_STEP),
  arrowleft: () => viewer.form.nudge(-1, 0, 0),
  arrowright: () => viewer.form.nudge(1, 0, 0),
  arrowdown: () => viewer.form.nudge(0, -1, 0),
  arrowup: () => viewer.form.nudge(0, 1, 0),
  pagedown: () => viewer.form.nudge(0, 0, -1),
  pageup: () => viewer.form.nudge(0, 0, 1),
};
for (let number = 1; number <= 9; number++) VIEWER_ACTIONS[number] = () => chooseLayer(number - 1);
const KEYS_OF_VIEWER = Object.fromEntries(
  Object.entries(VIEWER_ACTIONS).map(([key, action]) => [
    key,
    (event) => viewer.whenOpen(() => redrawing(action)(event)),
  ]),
);

function regionUnder(canvas, { offsetX: x, offsetY: y }) {
  const holds = ({ left, top, width, height }) =>
    x >= left && x < left + width && y >= top && y < top + height;
  return viewer.isOpen ? canvas.regions?.find(holds) : undefined;
}

/** Let the pointer move the cursor in a canvas. In a form that turns, only a click does that. */
function followPointer(canvas) {
  let press = null;
  const pickAt = (event) => viewer.form.pick(press.region, event.offsetX, event.offsetY);

  canvas.onpointerdown = redrawing((event) => {
    const region = event.button === 0 && regionUnder(canvas, event);
    press = region ? { region, last: [event.offsetX, event.offsetY], distance: 0 } : null;
    if (!press) return;
    canvas.setPointerCapture(event.pointerId);
    if (!viewer.form.drag) pickAt(event);
  });
  canvas.onpointermove = (event) => {
    if (!press) return;
    const movement = [event.offsetX - press.last[0], event.offsetY - press.last[1]];
    press.last = [event.offsetX, event.offsetY];
    press.distance += Math.hypot(...movement);
    if (viewer.form.drag) viewer.form.drag(press.region, ...movement);
    else pickAt(event);
    viewer.drawSoon();
  };
  canvas.onpointerup = redrawing((event) => {
    if (press?.distance < CLICK_SLACK) pickAt(event);
    press = null;
  });
  canvas.onpointercancel = () => (press = null);
}

function followWheel(canvas) {
  let pixels = 0;
  canvas.onwheel = redrawing((event) => {
    const region = regionUnder(canvas, event);
    if (!region || !viewer.form.scroll || event.ctrlKey) return;
    event.preventDefault();
    pixels += event.deltaMode ? WHEEL_PIXELS * event.deltaY : event.deltaY;
    if (Math.abs(pixels) < WHEEL_PIXELS) return;
    viewer.form.scroll(region, -Math.sign(pixels));
    pixels = 0;
  });
}

for (const canvas of all("#panes canvas")) {
  followPointer(canvas);
  followWheel(canvas);
}
for (const id of ["window-low", "window-high"]) {
  byId(id).onchange = redrawing(() =>
    setWindow(parseFloat(byId("window-low").value), parseFloat(byId("window-high").value)),
  );
}
new ResizeObserver(() => viewer.drawSoon()).observe(byId("panes"));
