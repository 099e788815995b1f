// The distribution of each measure of motion, and how many runs and people its limits would cost.

// The plots' size in their own units, and the room below the bars for the axis.
const PLOT = { width: 240, height: 110, axis: 16 };
const N_BINS = 24;
// The list of lost runs names at most so many.
const MAX_NAMED_RUNS = 40;
const TESTS = {
  ">": (value, limit) => value > limit,
  ">=": (value, limit) => value >= limit,
  "<": (value, limit) => value < limit,
  "<=": (value, limit) => value <= limit,
};

/** Return whether a run breaks the limit on a measure. An unknown value breaks none. */
function breaks({ values, test, limit }, run) {
  return limit !== null && values[run] !== null && TESTS[test](values[run], limit);
}

const isLost = (run) => data.measures.some((measure) => breaks(measure, run));
const topOf = ({ values }) => values.reduce((top, value) => Math.max(top, value), 0) || 1;

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

/** Draw a histogram from 0 to the largest value, with the runs that any limit costs in red. */
function drawHistogram(measure) {
  const top = topOf(measure);
  const bins = Array.from({ length: N_BINS }, () => ({ kept: 0, lost: 0 }));
  for (const [run, value] of measure.values.entries()) {
    const bin = bins[Math.min(Math.floor((N_BINS * value) / top), N_BINS - 1)];
    if (value !== null) bin[isLost(run) ? "lost" : "kept"]++;
  }

  const floor = PLOT.height - PLOT.axis;
  const width = PLOT.width / N_BINS;
  const tallest = Math.max(...bins.map(({ kept, lost }) => kept + lost));
  const shapes = [shape("line", { x1: 0, x2: PLOT.width, y1: floor, y2: floor })];
  for (const [position, bin] of bins.entries()) {
    let y = floor;
    for (const [fate, count] of Object.entries(bin).filter(([, count]) => count)) {
      // A single run must stay visible beside thousands.
      const height = Math.max(2, ((floor - 2) * count) / tallest);
      y -= height;
      const bar = shape("rect", { class: fate, x: position * width, y, width: width - 1, height });
      bar.append(shape("title", {}, `${count} run(s)`));
      shapes.push(bar);
    }
  }
  for (const [share, anchor] of [[0, "start"], [0.5, "middle"], [1, "end"]]) {
    const place = { x: share * PLOT.width, y: PLOT.height - 3, "text-anchor": anchor };
    shapes.push(shape("text", place, roughly(share * top)));
  }
  if (measure.limit !== null) {
    const x = (PLOT.width * measure.limit) / top;
    shapes.push(shape("line", { x1: x, x2: x, y1: 0, y2: floor, "stroke-dasharray": "3 2" }));
  }
  measure.plot.replaceChildren(...shapes);
}

function addMeasure(measure) {
  const input = make("input", { type: "number", step: "any", min: 0, value: measure.limit });
  input.name = measure.name;
  input.oninput = () => {
    measure.limit = input.value === "" ? null : Number(input.value);
    showLimits();
  };
  measure.plot = shape("svg", { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, role: "img" });
  measure.plot.ariaLabel = `The distribution of ${measure.name}`;
  measure.plot.onclick = (event) => {
    const box = measure.plot.getBoundingClientRect();
    input.value = roughly((topOf(measure) * (event.clientX - box.left)) / box.width, 2);
    input.oninput();
  };
  const title = make("b", { title: measure.about }, measure.label);
  const limit = make("label", {}, `${measure.name} ${measure.test} `, input);
  byId("measures").append(make("figure", {}, title, measure.plot, limit));
}

/** Return the table's row on what these runs, which are given by their positions, would lose. */
function costRow(name, runs) {
  const peopleOf = (someRuns) => new Set(someRuns.map((run) => data.runs[run].person));
  const lost = runs.filter(isLost);
  const nPeople = peopleOf(runs).size;
  const nRemaining = peopleOf(runs.filter((run) => !isLost(run))).size;
  const share = (count, total) => `${count} of ${total} (${Math.round((100 * count) / total)}%)`;
  const cells = [
    share(lost.length, runs.length),
    share(peopleOf(lost).size, nPeople),
    share(nPeople - nRemaining, nPeople),
  ];
  return make("tr", {}, make("th", {}, name), ...cells.map((text) => make("td", {}, text)));
}

function showCost() {
  const runs = [...data.runs.keys()];
  const [, levels] = data.groups[byId("grouping")?.selectedIndex] ?? ["", []];
  const rowOfLevel = (level) =>
    costRow(level || "not known", runs.filter((run) => levels[run] === level));
  const rows = [...new Set(levels)].sort().map(rowOfLevel);
  byId("cost").tBodies[0].replaceChildren(costRow("everyone", runs), ...rows);

  const lost = data.runs.filter((_, run) => isLost(run));
  const named = lost
    .slice(0, MAX_NAMED_RUNS)
    .map(({ id, page }) => (page ? make("a", { href: page }, id) : make("span", {}, id)));
  const more = lost.length > named.length ? `and ${lost.length - named.length} more` : "";
  byId("lost").replaceChildren(...named.flatMap((name) => [name, " "]), more);
}

function showLimits() {
  data.measures.forEach(drawHistogram);
  showCost();
  const limits = data.measures
    .filter(({ limit }) => limit !== null)
    .map(({ name, test, limit }) => `'${name}${test}${limit}'`);
  const command = make("code", {}, `ours-neuro review FOLDER --flag-if ${limits.join(" ")}`);
  const words = limits.length ? ["To make these runs outliers, run ", command] : ["No limit is set."];
  byId("command").replaceChildren(...words);
}

if (byId("motion")) {
  data.measures.forEach(addMeasure);
  byId("grouping")?.addEventListener("change", showCost);
  showLimits();
}
