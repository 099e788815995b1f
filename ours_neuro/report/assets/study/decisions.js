// The study's one list of decisions, with an entry for each run and each anatomical scan.
//
// A decision may come from three places: the output folder's files, an analysis's report, or this
// page. The first two give the inherited decision. One that is made here holds until that changes,
// so the latest always counts. Firefox does not let one local page see what another has stored,
// and there a report's decisions arrive only through its exported file.

const CHOICES = ["", "keep", "unsure", "exclude"]; // from the lightest to the weightiest
const BLANK = { choice: "", note: "", rater: "" };
const acquisitions = Object.keys(data.anatomyOf);
// The entries made here, by id. They are also stored, where the browser allows it.
const entries = new Map();
let fromReports = new Map();

const keyOf = (id) => `${data.key}/${id}`;
const gistOf = ({ choice, note }) => JSON.stringify([choice, note]);

function readStored(key) {
  try {
    return JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}

/** Take in what this page and the reports have stored, which other tabs may have changed. */
function readStorage() {
  for (const id of acquisitions) {
    const stored = readStored(keyOf(id));
    if (stored) entries.set(id, stored);
  }
  fromReports = new Map();
  for (const { key, scans } of data.reports) {
    for (const [scanId, id] of scans) {
      // These are the first of the ENTRY_FIELDS in scripts/decisions.js.
      const [choice, note, rater, , filed] = readStored(`${key}/${scanId}`) ?? [];
      const entry = { choice, note, rater };
      const isNew = choice && gistOf(entry) !== filed;
      const weight = CHOICES.indexOf(fromReports.get(id)?.choice);
      if (isNew && CHOICES.indexOf(choice) > weight) fromReports.set(id, entry);
    }
  }
}

const inheritedEntry = (id) => fromReports.get(id) ?? data.filed[id] ?? BLANK;
const isLostWithAnatomy = (id) =>
  Boolean(data.anatomyOf[id]) && entryOf(data.anatomyOf[id]).choice === "exclude";

function entryOf(id) {
  if (isLostWithAnatomy(id)) return entryOf(data.anatomyOf[id]);
  const entry = entries.get(id);
  const inherited = inheritedEntry(id);
  return entry?.inherited === gistOf(inherited) ? entry : inherited;
}

function decide(ids, changes) {
  // The anatomy goes last, so that its runs are not yet taken along when their turn comes.
  for (const id of [...ids].sort((a, b) => !data.anatomyOf[a] - !data.anatomyOf[b])) {
    const rater = byId("rater").value.trim();
    const entry = { ...entryOf(id), ...changes, rater, inherited: gistOf(inheritedEntry(id)) };
    entries.set(id, entry);
    try {
      localStorage.setItem(keyOf(id), JSON.stringify(entry));
    } catch {
      // A browser may forbid storage. The decisions then last until the page closes.
    }
  }
  showDecisions();
}

/** Return a choice and a note that set all these acquisitions. showDecisions fills them in. */
function controlsFor(ids, name) {
  const options = CHOICES.map((choice) => make("option", { value: choice }, choice || "–"));
  const mixed = make("option", { value: "mixed", hidden: true }, "mixed");
  const select = make("select", { ariaLabel: `Decision on ${name}` }, ...options, mixed);
  const note = make("input", { placeholder: "note", ariaLabel: `Note on ${name}` });
  select.onchange = () => decide(ids, { choice: select.value });
  note.onchange = () => decide(ids, { note: note.value });
  return make("label", { ids }, select, note);
}

function addControls(cell) {
  const ids = JSON.parse(cell.dataset.ids);
  if (ids.length) cell.append(controlsFor(ids, cell.dataset.person));
  if (ids.length < 2) return;

  // A large study has thousands of these, so they are made when they are first opened.
  const details = make("details", {}, make("summary", {}, "each scan"));
  const fill = () => {
    for (const id of ids) details.append(id.replace(/^[^_]*_/, ""), controlsFor([id], id));
    showDecisions();
  };
  details.addEventListener("toggle", fill, { once: true });
  cell.append(details);
}

function showDecisions() {
  for (const { ids, children } of all(".decide label")) {
    const [select, note] = children;
    const choices = new Set(ids.map((id) => entryOf(id).choice));
    const notes = new Set(ids.map((id) => entryOf(id).note));
    select.value = select.dataset.choice = choices.size > 1 ? "mixed" : [...choices][0];
    if (note !== document.activeElement) note.value = notes.size > 1 ? "" : [...notes][0];
    select.disabled = note.disabled = ids.every(isLostWithAnatomy);
    select.title = select.disabled ? "It is excluded with its anatomy." : "";
  }
  const choices = acquisitions.map((id) => entryOf(id).choice);
  const nExcluded = choices.filter((choice) => choice === "exclude").length;
  byId("tally").textContent =
    `${choices.filter(Boolean).length} of ${choices.length} scans decided, ${nExcluded} excluded`;
}

/** Return the text of decisions.tsv. It also keeps the filed lines on scans that are not here. */
function decisionsAsText() {
  const lines = acquisitions.map((id) => {
    const { choice, note, rater } = entryOf(id);
    return [id, choice, note, rater];
  });
  return tableAsText([["id", "decision", "note", "rater"], ...lines, ...data.others]);
}

byId("export").onclick = () => {
  readStorage();
  const file = new Blob([decisionsAsText()], { type: "text/tab-separated-values" });
  make("a", { href: URL.createObjectURL(file), download: data.export }).click();
};

all(".decide").forEach(addControls);
for (const event of ["pageshow", "focus", "storage"]) {
  addEventListener(event, () => {
    readStorage();
    showDecisions();
  });
}
