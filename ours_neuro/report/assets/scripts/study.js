// What is known of each row, from the data that page_data.py puts in the page.

const data = JSON.parse(byId("data").textContent);
const [ID, CATEGORY, SCORE, REASONS] = data.columns.keys();
const ids = data.rows.map((cells) => cells[ID]);
const rankOf = [];
data.ranking.forEach((row, position) => (rankOf[row] = position + 1));

const categoryOf = (row) => data.rows[row][CATEGORY];
const isFlagged = (row) => categoryOf(row) !== "regular";
const headlineOf = (row) => data.headlines[data.diagnoses[row]];
const motionOf = (row) => data.motion?.values[row] ?? null;

/** Return the row's related rows, each as [row, what it is to this one]. */
const relatedTo = (row) => data.related[row] ?? [];

/** Return two ordinary rows of the row's own subgroup, to compare it with. */
function ordinaryBeside(row) {
  const related = relatedTo(row).map(([other]) => other);
  const ofSubgroup = data.ordinary[data.subgroups[row]];
  // A batch has no regular row, and is compared with the largest subgroup.
  const candidates = ofSubgroup.length ? ofSubgroup : Object.values(data.ordinary).flat();
  return candidates.filter((other) => other !== row && !related.includes(other)).slice(0, 2);
}

/** Return an element with the row's short id, and with any mark of being new or changed. */
function idLabel(row) {
  const mark = data.marks[row] && make("mark", {}, data.marks[row]);
  return make("span", { className: "id", title: ids[row] }, data.shortIds[row], mark);
}

/** Return an element with the row's category and, if it is flagged, its cause. */
function verdictLabel(row) {
  const category = categoryOf(row);
  const words = isFlagged(row) ? `${category} · ${headlineOf(row)}` : category;
  return make("span", { className: `verdict ${category}` }, words);
}
