// The thumbnails: those of the listed rows in the gallery, and those of the worst in the summary.

// The summary shows so many of the worst, which fill about two lines.
const N_WORST = 8;

function makeTile(row) {
  const picture = row in data.thumbnails && make("img", { src: data.thumbnails[row], alt: "" });
  const tile = make(
    "button",
    { title: data.rows[row][REASONS], onclick: () => openScan(row) },
    picture,
    make("span", {}, idLabel(row), decisionLabel(row)),
    make("span", {}, verdictLabel(row)),
  );
  tile.dataset.row = row;
  tile.dataset.category = categoryOf(row);
  return tile;
}

let isGalleryStale = true;

function drawGallery() {
  if (currentTab !== "gallery" || !isGalleryStale) return;
  isGalleryStale = false;
  byId("gallery").replaceChildren(...rowsInTab().map(makeTile));
  for (const button of all("[data-subgroup]")) {
    button.ariaPressed = Number(button.dataset.subgroup) === selection.subgroup;
  }
}

/** Bring the open tab's tiles up to date with the decisions and the selected row. */
function updateTiles() {
  for (const tile of all(`#${currentTab}-tab .tiles [data-row]`)) {
    const row = Number(tile.dataset.row);
    tile.ariaCurrent = row === selection.row;
    tile.querySelector(".decision").replaceWith(decisionLabel(row));
  }
}

function scrollGalleryToSelected() {
  if (currentTab !== "gallery") return;
  byId("gallery").querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" });
}

byId("worst").append(...data.ranking.slice(0, N_WORST).map(makeTile));
for (const button of all("[data-subgroup]")) {
  const subgroup = Number(button.dataset.subgroup);
  button.onclick = () => relist({ subgroup: subgroup === selection.subgroup ? null : subgroup });
}

on(["listed"], () => (isGalleryStale = true));
on(["listed", "tab"], drawGallery);
on(["listed", "tab", "selected", "decided"], updateTiles);
on(["tab", "selected"], scrollGalleryToSelected);
