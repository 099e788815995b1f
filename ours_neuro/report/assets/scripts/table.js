// The table of the listed rows, a few hundred at a time.

const TABLE_ROWS = 200; // more would make typing in the filter lag
let tableStart = 0;

function tableLine(row) {
  const line = make("tr", { ariaCurrent: row === selection.row, onclick: () => openScan(row) });
  for (const value of data.rows[row]) {
    const isFraction = typeof value === "number" && !Number.isInteger(value);
    line.insertCell().textContent = isFraction ? roughly(value) : value;
  }
  line.cells[ID].replaceChildren(idLabel(row));
  line.cells[CATEGORY].className = categoryOf(row);
  line.insertCell().append(decisionLabel(row));
  line.insertCell().textContent = decisions.of(ids[row]).note;
  return line;
}

function drawTable(start = tableStart) {
  tableStart = start;
  if (currentTab !== "table") return;

  const nListed = selection.listed.length;
  const rows = selection.listed.slice(start, start + TABLE_ROWS);
  byId("table").tBodies[0].replaceChildren(...rows.map(tableLine));
  byId("table-span").textContent = `${start + 1} to ${start + rows.length} of ${nListed}`;
  byId("table-back").disabled = start === 0;
  byId("table-on").disabled = start + rows.length >= nListed;
  for (const id of ["table-span", "table-back", "table-on"])
    byId(id).hidden = nListed <= TABLE_ROWS;

  const direction = selection.descending ? "descending" : "ascending";
  all("#table th").forEach((heading, column) => {
    const isSorted = column < data.columns.length && orderOfColumn(column) === selection.order;
    heading.ariaSort = isSorted ? direction : null;
  });
}

function showSelectedInTable() {
  if (currentTab !== "table") return;
  const position = Math.max(selection.listed.indexOf(selection.row), 0);
  drawTable(position - (position % TABLE_ROWS));
  byId("table").querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" });
}

const orderOfColumn = (column) => ORDERS[column + 1];

all("#table th button").forEach((button, column) => {
  button.onclick = () => {
    const order = orderOfColumn(column);
    relist({
      order,
      descending: order === selection.order ? !selection.descending : order.descending,
    });
  };
});
byId("table-back").onclick = () => drawTable(tableStart - TABLE_ROWS);
byId("table-on").onclick = () => drawTable(tableStart + TABLE_ROWS);

on(["listed"], () => drawTable(0));
on(["decided"], drawTable);
on(["selected", "tab"], showSelectedInTable);
