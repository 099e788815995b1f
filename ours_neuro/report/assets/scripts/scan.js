// The tab of the selected row: its verdict, a few facts, the evidence, and the details on request.

// A regular row is said to rank high within this share of the cohort. It is a judgement.
const HIGH_RANK_SHARE = 0.2;
// What the columns with the shortest names mean, in plain words.
const GLOSSES = {
  score: "how bad it looks, which gives its rank",
  sd: "score distance: how far out it lies along the patterns that the cohort shares",
  md: "Mahalanobis distance: the same, with each pattern measured by its usual spread",
  od: "orthogonal distance: how much those patterns leave unexplained",
};

/** Return what it means that a row is not flagged, though it may stand out or rank high. */
function wordsOnRegular(row) {
  const nNotable = notableChecksOf(row).length;
  const sentences = [
    "It is not flagged.",
    nNotable === 1 && "It stands out in one check alone, which is often chance.",
    nNotable > 1 && `It stands out in ${nNotable} checks, but not by enough for a flag.`,
    rankOf[row] <= HIGH_RANK_SHARE * ids.length && "It ranks high, so it still deserves a look.",
  ];
  return sentences.filter(Boolean).join(" ");
}

function showVerdict(row) {
  const category = categoryOf(row);
  const cause = isFlagged(row) && make("span", { className: category }, headlineOf(row));
  const gloss = category === "extreme" && make("small", {}, "the milder flag");
  const pill = make("span", { className: `pill ${category}` }, category);
  byId("headline").replaceChildren(...[idLabel(row), pill, gloss, cause].filter(Boolean));
  byId("reason").textContent = data.rows[row][REASONS] || wordsOnRegular(row);
}

/** Return the row's mean framewise displacement, with where it lies in the cohort. */
function motionFact(row) {
  if (!data.motion) return null;
  const motion = motionOf(row);
  if (motion === null) return make("span", {}, "Motion is not known");

  const known = data.motion.values.filter((value) => value !== null);
  const share = Math.floor(
    (100 * known.filter((value) => value < motion).length) / (known.length - 1),
  );
  const value = make("b", {}, `${data.motion.name} ${roughly(motion, 2)}`);
  return make(
    "span",
    {},
    "Motion: ",
    value,
    known.length > 1 && (share < 100 ? `, more than ${share}% of the others` : ", the most of all"),
  );
}

/** Return the checks that have a p-value for this row, the strongest first. */
function checksOf(row) {
  const checks = data.checks.map((check) => ({ ...check, p: check.p[row] }));
  return checks.filter(({ p }) => p !== null).sort((first, second) => first.p - second.p);
}

const notableChecksOf = (row) => checksOf(row).filter(({ p }) => p < data.notableBelow);

function showFacts(row) {
  const notable = notableChecksOf(row);
  const labels = notable.slice(0, 3).map(({ label }) => label);
  const more = notable.length > labels.length ? ` and ${notable.length - labels.length} more` : "";
  const links = (data.links[row] ?? []).map(([label, url]) =>
    make(
      "a",
      { href: url, target: "ours-neuro-link", title: url, referrerPolicy: "no-referrer" },
      `↗ ${label}`,
    ),
  );
  const facts = [
    make("span", {}, "Rank ", make("b", {}, String(rankOf[row])), ` of ${ids.length}`),
    motionFact(row),
    labels.length && make("span", {}, `Stands out in: ${labels.join(", ")}${more}`),
    ...links,
  ];
  byId("facts").replaceChildren(...facts.filter(Boolean));
}

function showDetails(row) {
  const line = (name, text, properties) =>
    make("tr", properties, make("td", {}, name), make("td", {}, text));
  const measures = [...data.columns.keys()]
    .filter((column) => ![ID, CATEGORY, REASONS].includes(column))
    .map((column) => {
      const value = data.rows[row][column];
      const text = typeof value === "string" ? value : roughly(value, 4);
      const name = data.columns[column];
      const gloss = Object.hasOwn(GLOSSES, name) && make("small", {}, GLOSSES[name]);
      return line(make("span", {}, name, gloss), text, { title: data.descriptions[column] });
    });
  const checks = checksOf(row).map(({ label, about, p }) =>
    line(label, roughly(p, 2), { title: about, className: p < data.notableBelow ? "notable" : "" }),
  );
  byId("details").replaceChildren(
    make("p", {}, make("b", {}, ids[row])),
    make("p", {}, make("small", {}, data.files[row])),
    make("h3", {}, "Score and distances"),
    make("table", {}, ...measures),
    make("h3", {}, "The p-value of each check"),
    make("table", {}, ...checks),
  );
}

function toggleDetails() {
  byId("details").hidden = !byId("details").hidden;
  byId("details-button").ariaExpanded = !byId("details").hidden;
}

/**
 * Show all that the page itself holds of a row. `problem` says why the viewer failed, if it did.
 */
function showStills(row, problem = "") {
  const card = cardOf(row);
  const elements = hasCells(row)
    ? [...linkedPicturesOf(row), ...distributionsOf(row), card?.querySelector(".kin")]
    : [card, thumbnailsOf(row), ...linkedPicturesOf(row), adviceOnStills(row, problem)];
  byId("viewer").hidden = true;
  byId("stills").hidden = false;
  byId("stills").replaceChildren(...elements.filter(Boolean));
  byId("stills").scrollTop = 0;
}

async function showEvidence(row) {
  if (!hasCopy(row)) return showStills(row);
  byId("stills").hidden = true;
  try {
    await viewer.open(row);
  } catch (problem) {
    if (!(problem instanceof CopyError)) throw problem;
    if (row === selection.row) showStills(row, problem.message);
  }
}

let shownRow = null;

function showScan() {
  if (currentTab !== "scan" || selection.row === shownRow) return;
  shownRow = selection.row;
  showVerdict(shownRow);
  showFacts(shownRow);
  showDetails(shownRow);
  showEvidence(shownRow);
}

on(["selected", "tab"], showScan);
