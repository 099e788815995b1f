"use strict";
// The reader's decisions: [decision, note] by id, kept in the browser and in decisions.tsv.
class Decisions extends Map {
  constructor(key) {
    super();
    this.key = key;
    try {
      for (const [id, fields] of JSON.parse(localStorage.getItem(key) ?? "[]")) this.set(id, fields);
    } catch {} // A browser may forbid storage. They then last until the page closes.
  }

  of(id) {
    return this.get(id) ?? ["", ""];
  }

  save() {
    try {
      localStorage.setItem(this.key, JSON.stringify([...this]));
    } catch {}
  }

  toTable(ids) {
    const cell = (text) => {
      const guarded = /^[=+\-@\t\r]/.test(text) ? `'${text}` : text || "n/a";
      return /["\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
    };
    const rows = [["id", "decision", "note"], ...ids.map((id) => [id, ...this.of(id)])];
    return rows.map((row) => row.map(cell).join("\t") + "\n").join("");
  }

  // Adds a file's decisions without losing any of these, and returns what to tell the reader.
  merge(text, ids) {
    const [header, ...rows] = parseTable(text);
    const columns = ["id", "decision", "note"].map((name) => header.indexOf(name));
    if (columns[0] < 0 || columns[1] < 0) {
      return "It has no columns id and decision. Load a file that a report exported.";
    }
    const known = new Set(ids);
    const problems = { unknown: [], unread: [], differing: [] };
    let count = 0;
    for (const row of rows) {
      const [id, word, note] = columns.map((column) => row[column] ?? "");
      const [ownDecision, ownNote] = this.of(id);
      const decision = word.trim().toLowerCase().replace("undecided", "");
      if (!decision && !note) continue;
      if (!known.has(id)) problems.unknown.push(id);
      else if (!["", "keep", "exclude"].includes(decision)) problems.unread.push(id);
      else {
        if (decision && ownDecision && decision !== ownDecision) problems.differing.push(id);
        else if (decision) count++;
        const notes = note.includes(ownNote) ? note : ownNote.includes(note) ? ownNote : `${ownNote}; ${note}`;
        this.set(id, [ownDecision || decision, notes]);
      }
    }
    const say = (list, words) => (list.length ? ` ${words} (${list.length}): ${list.slice(0, 20).join(", ")}.` : "");
    return (
      `${count} decision(s) were loaded.` +
      say(problems.differing, "Yours were kept where the file disagrees") +
      say(problems.unknown, "These ids are not in this report") +
      say(problems.unread, "These say neither keep nor exclude")
    );
  }
}

function parseTable(text) {
  const rows = [[]];
  const cells = /(?:"((?:[^"]|"")*)"|([^\t\r\n]*))(\t|\r\n?|\n|$)/g;
  for (const [, quoted, plain, end] of text.matchAll(cells)) {
    const cell = quoted?.replaceAll('""', '"') ?? plain;
    rows.at(-1).push(cell === "n/a" ? "" : cell.replace(/^'(?=[=+\-@\t\r])/, ""));
    if (end !== "\t") rows.push([]);
  }
  return rows;
}
