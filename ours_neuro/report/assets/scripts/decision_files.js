// Write the decisions as decisions.tsv, and add those of such a file.

const FILE_COLUMNS = ["id", "decision", "note", "rater", "diagnosis"];
// A message names at most so many scans.
const MAX_NAMED = 20;

/**
 * Return the file's text. It also has the scans that this run lacks, so no exclusion is forgotten.
 */
function decisionsAsText() {
  const decided = [...decisions.entries.keys()].filter((id) => decisions.of(id).choice);
  const lines = [...new Set([...ids, ...decided])].map((id) => {
    const { choice, note, rater, diagnosis } = decisions.of(id);
    return [id, choice, note, rater, diagnosis];
  });
  return tableAsText([FILE_COLUMNS, ...lines]);
}

/** Return the cells of each line of a table with tabs, in which a cell may be in quotes. */
function parseTable(text) {
  const lines = [[]];
  const cellAndEnd = /(?:"((?:[^"]|"")*)"|([^\t\r\n]*))(\t|\r\n?|\n|$)/g;
  for (const [, quoted, plain, end] of text.matchAll(cellAndEnd)) {
    lines.at(-1).push(fromCell(quoted?.replaceAll('""', '"') ?? plain));
    if (end !== "\t") lines.push([]);
  }
  return lines;
}

/**
 * Add a file's decisions without losing any of the reader's, and return what to tell the reader.
 */
function mergeDecisions(text) {
  const [header, ...lines] = parseTable(text);
  if (!header.includes("id") || !header.includes("decision")) {
    return "It has no columns id and decision. Load a file that a report exported.";
  }

  const knownIds = new Set(ids);
  const unknown = [];
  const unread = [];
  const disputed = [];
  let nLoaded = 0;
  for (const cells of lines) {
    const [id, word, note, rater, diagnosis] = FILE_COLUMNS.map(
      (name) => cells[header.indexOf(name)] ?? "",
    );
    const choice = word.trim().toLowerCase().replace("undecided", "");
    if (!choice && !note) continue;

    if (!knownIds.has(id)) {
      unknown.push(id);
    } else if (!CHOICES.includes(choice)) {
      unread.push(id);
    } else {
      mergeEntry(id, { choice, note, rater, diagnosis });
      if (choice === decisions.of(id).choice && choice) nLoaded++;
      else if (choice) disputed.push(id);
    }
  }
  return [
    `${nLoaded} decision(s) were loaded.`,
    naming(disputed, "Yours were kept where the file disagrees"),
    naming(unknown, "These ids are not in this report"),
    naming(unread, "These say neither keep, exclude nor unsure"),
  ].join(" ");
}

/** Add one entry of a file. The reader's own choice stays, and both notes do. */
function mergeEntry(id, inFile) {
  const mine = decisions.of(id);
  const merged = { ...(mine.choice ? mine : inFile), note: joinNotes(mine.note, inFile.note) };
  if (gistOf(merged) === gistOf(inFile)) merged.exported = gistOf(merged);
  decisions.update(id, merged);
}

function joinNotes(first, second) {
  if (second.includes(first)) return second;
  return first.includes(second) ? first : `${first}; ${second}`;
}

/** Return a sentence that names these scans, or "" if there are none. */
function naming(someIds, words) {
  return someIds.length
    ? `${words} (${someIds.length}): ${someIds.slice(0, MAX_NAMED).join(", ")}.`
    : "";
}
