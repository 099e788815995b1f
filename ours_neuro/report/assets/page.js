"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const [ID, CATEGORY, SCORE, REASONS, SD, , OD] = data.columns.keys();
const ROWS_SHOWN = 300; // more would make typing in the filter lag
const byId = (id) => document.getElementById(id);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

// Decisions. A browser may forbid storage; they then last until the page closes.
let decisions = new Map();
try {
  decisions = new Map(JSON.parse(localStorage.getItem(data.key) ?? "[]"));
} catch {}

function decisionControls(row) {
  const id = data.rows[row][ID];
  const choice = make("select", { ariaLabel: `Decision for ${id}` });
  for (const value of ["", "keep", "exclude"]) choice.add(new Option(value || "undecided", value));
  const note = make("input", { ariaLabel: `Note for ${id}`, placeholder: "note" });
  [choice, note].forEach((control, field) => {
    control.dataset.field = `${row}-${field}`;
    control.value = decisions.get(id)?.[field] ?? "";
    control.oninput = () => {
      decisions.set(id, [choice.value, note.value]);
      for (const twin of document.querySelectorAll(`[data-field="${row}-${field}"]`)) {
        if (twin !== control) twin.value = control.value;
      }
      try {
        localStorage.setItem(data.key, JSON.stringify([...decisions]));
      } catch {}
    };
  });
  return [choice, note];
}

function exportDecisions() {
  const cell = (text) => {
    const guarded = /^[=+\-@\t\r]/.test(text) ? `'${text}` : text || "n/a";
    return /["\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
  };
  const rows = data.rows.map((row) => [row[ID], ...(decisions.get(row[ID]) ?? ["", ""])]);
  const lines = [["id", "decision", "note"], ...rows].map((row) => row.map(cell).join("\t") + "\n");
  const href = URL.createObjectURL(new Blob(lines, { type: "text/tab-separated-values" }));
  make("a", { href, download: "decisions.tsv" }).click();
}

let sortBy = SCORE;
let descending = true;
const collator = new Intl.Collator(undefined, { numeric: true });

function drawTable() {
  const wanted = byId("filter").value.toLowerCase();
  const rows = [...data.rows.keys()].filter((index) => {
    const row = data.rows[index];
    if (byId("flagged").checked && row[CATEGORY] === "regular") return false;
    return [row[ID], row[CATEGORY], row[REASONS]].join(" ").toLowerCase().includes(wanted);
  });
  rows.sort((first, second) => {
    const [a, b] = [data.rows[first][sortBy], data.rows[second][sortBy]];
    return (typeof a === "string" ? collator.compare(a, b) : a - b) * (descending ? -1 : 1);
  });
  const body = document.querySelector("tbody");
  body.replaceChildren();
  for (const index of rows.slice(0, ROWS_SHOWN)) {
    const line = body.insertRow();
    const row = data.rows[index];
    for (const value of row) {
      line.insertCell().textContent = typeof value === "number" ? +value.toPrecision(3) : value;
    }
    line.cells[CATEGORY].className = row[CATEGORY];
    if (byId(`card-${index}`)) {
      line.cells[ID].replaceChildren(make("a", { href: `#card-${index}`, textContent: row[ID] }));
    }
    for (const control of decisionControls(index)) line.insertCell().append(control);
  }
  const more = rows.length > ROWS_SHOWN ? `; the first ${ROWS_SHOWN} are shown` : "";
  byId("shown").textContent = `${rows.length} of ${data.rows.length}${more}`;
  document.querySelectorAll("th").forEach((heading, column) => {
    heading.ariaSort = column !== sortBy ? null : descending ? "descending" : "ascending";
  });
}

function drawScatter() {
  const add = (parent, tag, attributes, text = "") => {
    const node = document.createElementNS(parent.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return parent.appendChild(node);
  };
  const plot = byId("scatter");
  // Logarithmic, unless some distance is zero.
  const scale = (unsorted, start, end) => {
    const values = [...unsorted].sort((a, b) => a - b);
    const [to, back] = values[0] > 0 ? [Math.log, Math.exp] : [Number, Number];
    const [low, span] = [to(values[0]), to(values.at(-1)) - to(values[0])];
    const ticks = (span ? [0, 0.25, 0.5, 0.75, 1] : [0]).map((at) => back(low + at * span));
    return { ticks, at: (value) => start + ((end - start) * (to(value) - low)) / (span || 1) };
  };
  const hasSD = data.rows.some((row) => row[SD] > 0);
  const across = data.rows.map((row, index) => (hasSD ? row[SD] : index));
  const [x, y] = [scale(across, 95, 870), scale(data.rows.map((row) => row[OD]), 300, 20)];
  add(plot, "path", { d: "M80 5V315H890", fill: "none", stroke: "#333" });
  for (const tick of hasSD ? x.ticks : x.ticks.map(Math.round)) {
    add(plot, "text", { x: x.at(tick), y: 332 }, +tick.toPrecision(3));
  }
  for (const tick of y.ticks) add(plot, "text", { x: 52, y: y.at(tick) + 4 }, +tick.toPrecision(3));
  const label = hasSD ? "Predicted SD" : "Input order (with no component kept, SD is 0)";
  add(plot, "text", { x: 480, y: 354 }, label);
  add(plot, "text", { transform: "translate(14 160) rotate(-90)" }, data.odLabel);
  const marks = {
    regular: ["m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0", "#7f7f7f99"],
    extreme: ["m-5-5h10v10h-10z", "#E69F00"],
    outlier: ["m0-7l7 12h-14z", "#D55E00"],
  };
  for (const [category, [shape, fill]] of Object.entries(marks)) {
    data.rows.forEach((row, index) => {
      if (row[CATEGORY] !== category) return;
      const parent = byId(`card-${index}`) ? add(plot, "a", { href: `#card-${index}` }) : plot;
      const mark = add(parent, "path", { d: `M${x.at(across[index])} ${y.at(row[OD])}${shape}`, fill });
      add(mark, "title", {}, row[ID]);
    });
  }
}

document.querySelectorAll("th button").forEach((button, column) => {
  button.onclick = () => {
    descending = column === sortBy ? !descending : column !== ID;
    sortBy = column;
    drawTable();
  };
});
for (const place of document.querySelectorAll(".decide")) {
  place.append(...decisionControls(+place.dataset.row));
}
byId("filter").oninput = byId("flagged").oninput = drawTable;
byId("export").onclick = exportDecisions;
drawTable();
drawScatter();
