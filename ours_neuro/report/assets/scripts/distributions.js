// Show where a table's row lies in each column, from the data of distributions.py.

// A cell is marked from this z-score on.
const FAR_Z = 3;
// A quality measure is marked more mildly if it is worse than this share of the cohort, in percent.
const POOR_PERCENTILE = 95;
// So many of the cells that stand out lead, in a group of their own.
const LEADING_COLUMNS = 10;
// So many columns are drawn under one heading before the reader asks for the rest.
const FIRST_COLUMNS = 40;
// The size of each drawing, in its own units.
const DRAWING_WIDTH = 100;
const DRAWING_HEIGHT = 30;

const tableCells = data.table && {
  positionOf: new Map(data.table.rows.map((row, position) => [row, position])),
  values: new Float32Array(bytesOf(data.table.values).buffer),
  zTenths: new Int16Array(bytesOf(data.table.z).buffer),
  percentiles: bytesOf(data.table.percentiles),
};
const hasCells = (row) => tableCells?.positionOf.has(row) ?? false;

/** Return a row's cell in each column, with the column itself. */
function cellsOf(row) {
  const start = tableCells.positionOf.get(row) * data.table.columns.length;
  return data.table.columns.map((column, index) => ({
    column,
    index,
    value: tableCells.values[start + index],
    z: tableCells.zTenths[start + index] / 10,
    percentile: tableCells.percentiles[start + index],
    isMarked: isFlagged(row) && data.table.marked[row] === index,
  }));
}

const standsOut = (cell) => cell.isMarked || Math.abs(cell.z) >= FAR_Z;

/** Return the class of a cell that stands out, or of a poor value of a quality measure, or "". */
function emphasisOf(cell) {
  if (standsOut(cell)) return "far";
  const { column, percentile } = cell;
  const isPoor = column.counts && 50 + (percentile - 50) * column.worse >= POOR_PERCENTILE;
  return isPoor && !Number.isNaN(cell.value) ? "poor" : "";
}

function svgElement(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** Return bars for these counts. Their heights follow the square root, so that rare ones show. */
function countBars(counts, gap, ownIndex) {
  const width = DRAWING_WIDTH / counts.length;
  const tallest = Math.sqrt(Math.max(...counts));
  const outline = (count, index) => {
    const height = (DRAWING_HEIGHT * Math.sqrt(count)) / tallest;
    return `M${index * width} ${DRAWING_HEIGHT}v${-height}h${width * (1 - gap)}v${height}z`;
  };
  const bars = [svgElement("path", { class: "cohort", d: counts.map(outline).join("") })];
  if (ownIndex in counts)
    bars.push(svgElement("path", { class: "level", d: outline(counts[ownIndex], ownIndex) }));
  return bars;
}

/** Return the shapes, the value and the two remarks for a cell in a column of numbers. */
function describeNumber({ column, value, percentile }, relatedValues) {
  const [low, high] = column.range;
  const xOf = (number) => DRAWING_WIDTH * clamp((number - low) / (high - low), 0, 1);
  const lineAt = (number, kind, top = 0) =>
    svgElement("line", {
      class: kind,
      x1: xOf(number),
      x2: xOf(number),
      y1: top,
      y2: DRAWING_HEIGHT,
    });

  const [bandStart, bandEnd] = (column.band ?? []).map(xOf);
  const shapes = column.counts
    ? countBars(column.counts, 0)
    : [
        svgElement("rect", {
          class: "cohort",
          x: bandStart,
          width: bandEnd - bandStart,
          y: 10,
          height: 10,
        }),
      ];
  shapes.push(lineAt(column.usual, "usual"));
  shapes.push(
    ...relatedValues
      .filter(Number.isFinite)
      .map((number) => lineAt(number, "related", 0.7 * DRAWING_HEIGHT)),
  );

  const usual = `usually ${roughly(column.usual)}`;
  if (Number.isNaN(value)) return { shapes, text: "missing", remarks: [usual, ""] };
  shapes.push(lineAt(value, "this"));

  const text = `${value < low ? "◂ " : ""}${roughly(value, 4)}${value > high ? " ▸" : ""}`;
  const hasStanding = column.counts && value !== Math.fround(column.usual);
  return {
    shapes,
    text,
    remarks: [usual, hasStanding ? standingOf(percentile, value > column.usual, column.worse) : ""],
  };
}

/** Return words such as "worse than 97%", or "above 97%" for a column without a bad side. */
function standingOf(percentile, isHigh, worseSide) {
  const share = isHigh ? percentile : 100 - percentile;
  if (!worseSide) return `${isHigh ? "above" : "below"} ${share}%`;
  return `${isHigh === worseSide > 0 ? "worse" : "better"} than ${share}%`;
}

/** Return the same for a cell in a column of levels. */
function describeLevel({ column, value }) {
  const { levels, counts } = column;
  const total = counts.reduce((sum, count) => sum + count);
  const usual = `commonest ${levels[counts.indexOf(Math.max(...counts))]}`;
  const share = Number.isNaN(value) ? "" : `${counts[value] ?? 0} of ${total}`;
  return {
    shapes: countBars(counts, 0.15, value),
    text: levels[value] ?? "missing",
    remarks: [usual, share],
  };
}

function columnFigure(cell, relatedCells) {
  const { name, levels } = cell.column;
  const relatedValues = relatedCells.map((cells) => cells[cell.index].value);
  const { shapes, text, remarks } = levels
    ? describeLevel(cell)
    : describeNumber(cell, relatedValues);
  const viewBox = `0 0 ${DRAWING_WIDTH} ${DRAWING_HEIGHT}`;
  return make(
    "figure",
    { className: `column ${emphasisOf(cell)}`, title: `${name}: z = ${cell.z}` },
    make("figcaption", {}, make("span", {}, name), make("span", { className: "value" }, text)),
    svgElement("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": true }, ...shapes),
    make("p", {}, ...remarks.map((remark) => make("span", {}, remark))),
  );
}

/** Return a heading and the figures of these cells, or nothing if there are none. */
function columnGroup(title, remark, cells, relatedCells) {
  if (!cells.length) return [];
  const figures = (some) => some.map((cell) => columnFigure(cell, relatedCells));
  const grid = make("div", { className: "columns" }, ...figures(cells.slice(0, FIRST_COLUMNS)));
  if (cells.length > FIRST_COLUMNS) {
    const more = make("button", {}, `Show the other ${cells.length - FIRST_COLUMNS}`);
    more.onclick = () => more.replaceWith(...figures(cells.slice(FIRST_COLUMNS)));
    grid.append(more);
  }
  return [make("h3", { className: "columns-heading" }, title, make("small", {}, remark)), grid];
}

/**
 * Return the elements that show a row: what stands out, its quality measures, and then the rest.
 */
function distributionsOf(row) {
  const related = relatedTo(row).filter(
    ([other, title]) => hasCells(other) && title !== "Best match",
  );
  const relatedCells = related.map(([other]) => cellsOf(other));

  // A missing cell has no z-score, and goes with those that are just far enough to be marked.
  const oddness = (cell) => (Number.isNaN(cell.value) ? FAR_Z : Math.abs(cell.z));
  const badness = (cell) =>
    (cell.column.counts ? cell.percentile - 50 : cell.z) * cell.column.worse;
  const cells = cellsOf(row).sort(
    (first, second) => second.isMarked - first.isMarked || oddness(second) - oddness(first),
  );
  const leading = cells.filter(standsOut).slice(0, LEADING_COLUMNS);
  const rest = cells.filter((cell) => !leading.includes(cell));
  const quality = rest
    .filter((cell) => cell.column.worse)
    .sort((first, second) => badness(second) - badness(first));
  const others = rest.filter((cell) => !cell.column.worse);

  const names = related.map(([other, title]) => `${data.shortIds[other]} (${title.toLowerCase()})`);
  const legend = [
    "Grey is the cohort, the thin line its median and the thick line this row.",
    names.length ? `The short lines are ${names.join(" and ")}.` : "",
  ];
  const whyLeading = `any finding, and z beyond ±${FAR_Z} in the column or given the other cells`;
  const titleOfOthers = others.length < cells.length ? "Other columns" : "Columns";
  return [
    make("small", {}, legend.join(" ")),
    ...columnGroup("What stands out", whyLeading, leading, relatedCells),
    ...columnGroup("Quality measures", "the worst first", quality, relatedCells),
    ...columnGroup(titleOfOthers, "the most unusual first", others, relatedCells),
  ];
}
