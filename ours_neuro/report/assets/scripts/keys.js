// The keys, which sections/keys.html lists. A button with data-key does what its key does.

// The tabs that show the selected row, and in which it can therefore be rated.
const RATING_TABS = ["scan", "gallery", "table"];

function step(places) {
  const row = rowAfter(places);
  if (row !== undefined) select(row);
  if (!RATING_TABS.includes(currentTab)) showTab("scan");
}

const KEYS_ANYWHERE = {
  n: () => step(1),
  p: () => step(-1),
  "/": () => byId("filter").select(),
  "?": () => byId("keys").showModal(),
};
const KEYS_OF_RATING = {
  k: () => rate("keep"),
  x: () => rate("exclude"),
  e: () => rate("exclude"),
  s: () => rate("unsure"),
  u: () => rate(""),
};
const KEYS_OF_SCAN = {
  t: () => byId("note").focus(),
  d: toggleDetails,
  l: () => byId("facts").querySelector("a")?.click(),
};
const KEYS_OF_LIST = {
  arrowdown: () => step(1),
  arrowup: () => step(-1),
  enter: () => showTab("scan"),
};

/** Return what a key does in the present state of the page, if anything. */
function actionOf(key) {
  const isInView = currentTab === "scan" || rowsInTab().includes(selection.row);
  const canRate = RATING_TABS.includes(currentTab) && isInView;
  const tables = [
    document.activeElement === byId("list") && KEYS_OF_LIST,
    KEYS_ANYWHERE,
    canRate && KEYS_OF_RATING,
    currentTab === "scan" && KEYS_OF_SCAN,
    currentTab === "scan" && byId("stills").hidden && KEYS_OF_VIEWER,
  ];
  return tables.find((table) => table && Object.hasOwn(table, key))?.[key];
}

function leaveField(event) {
  if (event.isComposing || !["Enter", "Escape"].includes(event.key)) return;
  event.target.blur();
  const opensFirstMatch = event.target === byId("filter") && event.key === "Enter";
  if (opensFirstMatch && selection.listed.length) openScan(selection.listed[0]);
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || byId("keys").open) return;
  if (event.target.matches("input:not([type=range])")) return leaveField(event);

  const key = event.key.toLowerCase();
  // These elements have their own use for the arrows and for paging.
  if (key.length > 1 && event.target.matches("select, input, #details")) return;
  const action = actionOf(key);
  if (!action) return;
  event.preventDefault();
  // A key that is held down must not rate a whole list unseen.
  if (!(event.repeat && Object.hasOwn(KEYS_OF_RATING, key))) action(event);
});

for (const button of all("[data-key]"))
  button.onclick = (event) => actionOf(button.dataset.key)?.(event);
