// The list at the side. Only the entries in view exist, so it is as quick for 5,000 rows as for 50.

const ENTRY_HEIGHT = 42; // as in list.css
// So many entries beyond each edge are drawn too, and are kept in view around the selected one.
const SPARE_ENTRIES = 2;

function listEntry(row, position) {
  const motion =
    motionOf(row) !== null &&
    make("small", { className: "motion" }, `FD ${roughly(motionOf(row), 2)}`);
  const entry = make(
    "div",
    { id: `entry-${row}`, className: "entry", role: "option", ariaSelected: row === selection.row },
    idLabel(row),
    decisionLabel(row),
    verdictLabel(row),
    motion,
  );
  entry.ariaPosInSet = position + 1;
  entry.ariaSetSize = selection.listed.length;
  entry.dataset.category = categoryOf(row);
  entry.style.top = `${position * ENTRY_HEIGHT}px`;
  return entry;
}

function drawList() {
  const list = byId("list");
  const content = list.firstElementChild;
  content.style.height = `${selection.listed.length * ENTRY_HEIGHT}px`;

  const start = Math.max(Math.floor(list.scrollTop / ENTRY_HEIGHT) - SPARE_ENTRIES, 0);
  const end = Math.ceil((list.scrollTop + list.clientHeight) / ENTRY_HEIGHT) + SPARE_ENTRIES;
  const entries = selection.listed.slice(start, end).map((row, n) => listEntry(row, start + n));
  content.replaceChildren(...entries);
  list.setAttribute("aria-activedescendant", byId(`entry-${selection.row}`)?.id ?? "");
}

function scrollListToSelected() {
  const list = byId("list");
  const position = selection.listed.indexOf(selection.row);
  if (position < 0) return;
  const lowest = (position + 1 + SPARE_ENTRIES) * ENTRY_HEIGHT - list.clientHeight;
  list.scrollTop = clamp(list.scrollTop, lowest, (position - SPARE_ENTRIES) * ENTRY_HEIGHT);
}

function showFilter() {
  const within = selection.subgroup === null ? "" : ` (subgroup ${selection.subgroup})`;
  byId("shown").textContent = `${selection.listed.length} listed${within}`;
  byId("order").selectedIndex = ORDERS.indexOf(selection.order);
  byId("list").scrollTop = 0;
}

byId("order").append(...ORDERS.map(({ name }) => new Option(`By ${name}`)));
byId("order").oninput = () => {
  const order = ORDERS[byId("order").selectedIndex];
  relist({ order, descending: order.descending });
};
byId("show").oninput = () => relist({ show: byId("show").value });
byId("filter").oninput = () => relist({ text: byId("filter").value.trim().toLowerCase() });

// The entries are drawn anew at any change, even between a press and its release. So the row is
// found from where the click is, and not from its target.
byId("list").onclick = ({ clientY }) => {
  const top = byId("list").firstElementChild.getBoundingClientRect().top;
  const row = selection.listed[Math.floor((clientY - top) / ENTRY_HEIGHT)];
  if (row !== undefined) openScan(row);
};
byId("list").onscroll = drawList;
new ResizeObserver(drawList).observe(byId("list"));

on(["listed"], showFilter);
on(["selected"], scrollListToSelected);
on(["listed", "selected", "decided"], drawList);
