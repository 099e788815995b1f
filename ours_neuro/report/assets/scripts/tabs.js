// Show one tab at a time, and keep the open scan in the address, as in report.html#scan=sub-01.

let currentTab = null;
const scrollOfTab = {};

function showTab(name) {
  if (name === "scan" && selection.row === null) select(rowAfter(0) ?? data.ranking[0]);
  if (name === currentTab) return;

  scrollOfTab[currentTab] = scrollY;
  currentTab = name;
  for (const button of all("[data-tab]")) {
    button.ariaCurrent = button.dataset.tab === name;
    byId(`${button.dataset.tab}-tab`).hidden = button.dataset.tab !== name;
  }
  scrollTo(0, scrollOfTab[name] ?? 0);
  announce("tab");
}

function openScan(row) {
  select(row);
  showTab("scan");
}

/** Open the scan that the address names. An index of release 0.3 names it by its row. */
function followAddress() {
  const encodedId = /^#scan=(.*)$/.exec(location.hash)?.[1];
  const rowNumber = /^#card-(\d+)$/.exec(location.hash)?.[1];
  if (rowNumber in ids) openScan(Number(rowNumber));
  if (encodedId === undefined) return;

  // Unlike decodeURIComponent, this never throws. It would take a + for a space, though.
  const id = new URLSearchParams(`id=${encodedId.replace(/[+&]/g, encodeURIComponent)}`).get("id");
  if (ids.includes(id)) openScan(ids.indexOf(id));
  else tell(`This report has no ${data.noun} called ${id}. It may have been left out.`);
}

function updateAddress() {
  if (location.protocol === "about:") return; // a notebook's frame has no address of its own
  const hash =
    currentTab === "scan" ? `#scan=${encodeURIComponent(ids[selection.row].toWellFormed())}` : "#";
  try {
    history.replaceState(null, "", hash);
  } catch {
    // A browser may refuse very many changes in a row, and the next one will do.
  }
}

for (const button of all("[data-tab]")) button.onclick = () => showTab(button.dataset.tab);
addEventListener("hashchange", followAddress);
on(["selected", "tab"], updateAddress);

new ResizeObserver(() => {
  const height = byId("top").getBoundingClientRect().height;
  document.documentElement.style.setProperty("--top-height", `${height}px`);
}).observe(byId("top"));
