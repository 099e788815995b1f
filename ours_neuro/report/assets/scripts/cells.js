// Write and read the cells of a table with tabs, as the Python side does.

// A spreadsheet would run a cell that starts like this, so it gets an apostrophe in front.
const FORMULA_START = /^[=+\-@\t\r]/;

function toCell(text) {
  const guarded = FORMULA_START.test(text) ? `'${text}` : text || "n/a";
  return /["\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
}

function fromCell(cell) {
  if (cell === "n/a") return "";
  return cell.startsWith("'") && FORMULA_START.test(cell.slice(1)) ? cell.slice(1) : cell;
}

const tableAsText = (lines) => lines.map((cells) => cells.map(toCell).join("\t") + "\n").join("");
