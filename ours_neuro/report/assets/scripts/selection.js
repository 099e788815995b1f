// Which rows are listed, in which order, and which one is selected. Every tab follows this.

const collator = new Intl.Collator(undefined, { numeric: true });

// What the rows can be ordered by. The first is the ranking, and the columns follow in their order.
const ORDERS = [
  { name: "rank", valueOf: (row) => rankOf[row], descending: false },
  ...data.columns.map((name, column) => ({
    name,
    valueOf: (row) => data.rows[row][column],
    descending: column !== ID,
  })),
];
if (data.motion && !data.columns.includes(data.motion.name)) {
  ORDERS.push({ name: data.motion.name, valueOf: motionOf, descending: true });
}

const selection = {
  text: "",
  show: "all",
  subgroup: null,
  order: ORDERS[0],
  descending: false,
  listed: [],
  row: null,
};

function passesFilter(row) {
  const { text, show, subgroup } = selection;
  const { choice, note } = decisions.of(ids[row]);
  if (subgroup !== null && data.subgroups[row] !== subgroup) return false;
  if (show === "flagged" && !isFlagged(row)) return false;
  if (show === "unrated" && choice) return false;
  if (CHOICES.includes(show) && choice !== show) return false;

  const cells = [...data.rows[row], data.shortIds[row], headlineOf(row), data.marks[row], note];
  return (
    !text || cells.some((cell) => typeof cell === "string" && cell.toLowerCase().includes(text))
  );
}

/** Compare two rows in the chosen order. Those without a value go last. */
function compareRows(firstRow, secondRow) {
  const first = selection.order.valueOf(firstRow);
  const second = selection.order.valueOf(secondRow);
  if (first === null || second === null) return (first === null) - (second === null);
  const difference = typeof first === "string" ? collator.compare(first, second) : first - second;
  return selection.descending ? -difference : difference;
}

/**
 * Change the filter or the order. A decision alone does not, so that no row leaves while it is
 * rated.
 */
function relist(changes = {}) {
  Object.assign(selection, changes);
  selection.listed = data.ranking.filter(passesFilter).sort(compareRows);
  announce("listed");
}

function select(row) {
  selection.row = row;
  announce("selected");
}

/** Return the listed rows that the open tab can show. A large cohort's gallery lacks many. */
function rowsInTab() {
  if (currentTab !== "gallery") return selection.listed;
  return selection.listed.filter((row) => row in data.thumbnails);
}

/** Return the listed row so many places on, if any. With none selected, it is the first unrated. */
function rowAfter(places) {
  const listed = rowsInTab();
  const { row } = selection;
  if (listed.includes(row)) return listed[listed.indexOf(row) + places];
  return listed.find((candidate) => !choiceOf(candidate)) ?? listed[0];
}
