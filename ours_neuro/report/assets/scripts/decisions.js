// The reader's decisions, which the browser keeps between visits.
//
// Each scan's entry has a key of its own in the storage, and is read afresh before it is changed.
// So two tabs of one report never erase each other's work. An entry is stored as a list of these:
//   choice, note, rater, diagnosis: the columns of decisions.tsv.
//   filed: the choice and the note that the output folder's decisions.tsv last had.
//   exported: those that the reader last exported or loaded.

const CHOICES = ["", "keep", "exclude", "unsure"];
const ENTRY_FIELDS = ["choice", "note", "rater", "diagnosis", "filed", "exported"];

const entryFrom = (list) =>
  Object.fromEntries(ENTRY_FIELDS.map((name, n) => [name, list?.[n] ?? ""]));
/** Return an entry's choice and note as one text, by which it is compared with a file's. */
const gistOf = (entry) => JSON.stringify([entry.choice, entry.note]);
const isBlank = (entry) => !entry.choice && !entry.note;

class Decisions {
  /** `key` names the study, and `former` gives the present id of each renamed scan. */
  constructor(key, former) {
    this.key = key;
    this.entries = new Map();
    // A browser may forbid storage or be out of it. The decisions then last until the page closes.
    this.isStored = true;
    this.refresh();
    this.followRenames(former);
    this.adoptEarlierRelease(former);
  }

  of(id) {
    return this.entries.get(id) ?? entryFrom([]);
  }

  /** Change some fields of an entry, and store it. */
  update(id, changes) {
    const stored = this.withStorage(() => JSON.parse(localStorage.getItem(this.keyOf(id))));
    const entry = { ...(stored ? entryFrom(stored) : this.of(id)), ...changes };
    this.entries.set(id, entry);
    const text = JSON.stringify(ENTRY_FIELDS.map((name) => entry[name]));
    this.withStorage(() => localStorage.setItem(this.keyOf(id), text));
  }

  /** Take in what the storage holds under these keys, which another tab may have changed. */
  refresh(keys) {
    const start = this.keyOf("");
    this.withStorage(() => {
      for (const key of keys ?? Object.keys(localStorage)) {
        const text = key.startsWith(start) && localStorage.getItem(key);
        if (text) this.entries.set(key.slice(start.length), entryFrom(JSON.parse(text)));
      }
    });
  }

  /** Return how many entries differ from what the reader has in a file. */
  countUnexported() {
    const isUnexported = (entry) => {
      const saved = entry.exported || entry.filed;
      return saved ? gistOf(entry) !== saved : !isBlank(entry);
    };
    return [...this.entries.values()].filter(isUnexported).length;
  }

  markExported() {
    for (const [id, entry] of this.entries) this.update(id, { exported: gistOf(entry) });
  }

  /**
   * Take what the output folder's file says, unless the reader has decided otherwise since.
   * `filedEntries` are pairs of id and entry. Return the ids at which both have changed.
   */
  follow(filedEntries) {
    const disputed = [];
    for (const [id, inFile] of filedEntries) {
      const mine = this.of(id);
      const filed = gistOf(inFile);
      if (mine.filed === filed) continue;

      const isUntouched = isBlank(mine) || gistOf(mine) === mine.filed;
      if (isUntouched) {
        this.update(id, { ...inFile, filed });
        continue;
      }
      if (mine.choice && inFile.choice && mine.choice !== inFile.choice) disputed.push(id);
      const filledIn = ENTRY_FIELDS.map((name) => mine[name] || inFile[name]);
      this.update(id, { ...entryFrom(filledIn), filed, exported: "" });
    }
    return disputed;
  }

  keyOf(id) {
    return `${this.key}/${id}`;
  }

  /** Return what the action returns, or nothing once the storage has failed. */
  withStorage(action) {
    try {
      return this.isStored ? action() : undefined;
    } catch {
      this.isStored = false;
    }
  }

  followRenames(former) {
    for (const [formerId, id] of Object.entries(former)) {
      if (this.entries.has(formerId) && !this.entries.has(id)) this.update(id, this.of(formerId));
      this.entries.delete(formerId);
      this.withStorage(() => localStorage.removeItem(this.keyOf(formerId)));
    }
  }

  /** Up to release 0.3, all the entries were stored together under the study's key. */
  adoptEarlierRelease(former) {
    const pairs = this.withStorage(() => JSON.parse(localStorage.getItem(this.key))) ?? [];
    for (const [storedId, list] of pairs) {
      const id = Object.hasOwn(former, storedId) ? former[storedId] : storedId;
      if (!this.entries.has(id)) this.update(id, entryFrom(list));
    }
  }
}

const decisions = new Decisions(data.key, data.former);
const choiceOf = (row) => decisions.of(ids[row]).choice;

/** Return an element with the row's decision, and a sign if it has a note. */
function decisionLabel(row) {
  const { choice, note } = decisions.of(ids[row]);
  const words = { "": "", keep: "✓ keep", exclude: "✕ exclude", unsure: "? unsure" }[choice];
  return make("span", { className: `decision ${choice}`, title: note }, note && "✎ ", words);
}
