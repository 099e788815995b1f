// Rate the selected row, and export and load the decisions.

const RATER_KEY = "ours-neuro-rater";
// The ids that the reader has rated on this visit without giving a name.
const unsignedIds = new Set();

/** Decide on the selected row. Any choice but "" goes on to the next. */
function rate(choice) {
  const row = selection.row;
  const rater = choice && byId("rater").value.trim();
  decisions.update(ids[row], { choice, rater, diagnosis: choice && data.diagnoses[row] });
  if (choice && !rater) unsignedIds.add(ids[row]);
  announce("decided");
  if (!choice) return;

  const next = rowAfter(1);
  if (next === undefined)
    tell("That was the last in the list. Export your decisions to keep them.");
  else select(next);
}

/** Put the rater's name, if there is one by now, to the decisions that were made without it. */
function signDecisions() {
  const rater = byId("rater").value.trim();
  if (!rater) return;
  for (const id of unsignedIds) {
    if (isUnsigned(id)) decisions.update(id, { rater });
  }
  unsignedIds.clear();
}

const isUnsigned = (id) => Boolean(decisions.of(id).choice && !decisions.of(id).rater);

/** Return what the reader should do with the file that was just exported. */
function stepAfterExport() {
  const nUnsigned = ids.filter(isUnsigned).length;
  const sentences = [
    `Move ${data.export} from your downloads into the output folder, under that very name.`,
    "Then run “ours-neuro review” on that folder, to have your decisions counted in the methods.",
    nUnsigned && `No rater is named for ${nUnsigned} decision(s).`,
    [...unsignedIds].some(isUnsigned) &&
      "To sign those of this visit, type your name as the rater and export again.",
  ];
  return sentences.filter(Boolean).join(" ");
}

function exportDecisions() {
  decisions.refresh();
  signDecisions();
  const file = new Blob([decisionsAsText()], { type: "text/tab-separated-values" });
  make("a", { href: URL.createObjectURL(file), download: data.export }).click();
  decisions.markExported();
  tell(stepAfterExport());
  announce("decided");
}

async function loadDecisions() {
  const [file] = byId("decisions").files;
  tell(`${file.name}: ${mergeDecisions(await file.text())}`);
  byId("decisions").value = ""; // so that the same file can be loaded again
  announce("decided");
}

/** Take in the decisions that the output folder held when the page was made. */
function followFiledDecisions() {
  const presentId = (id) => (Object.hasOwn(data.former, id) ? data.former[id] : id);
  const disputed = decisions.follow(
    data.filed.map(([id, ...list]) => [presentId(id), entryFrom(list)]),
  );
  if (disputed.length)
    tell(naming(disputed, "Your decisions were kept where the loaded file disagrees"));
}

function showProgress() {
  const nRated = ids.filter((id) => decisions.of(id).choice).length;
  byId("progress").textContent = `${nRated} of ${ids.length} rated`;
  byId("progress-bar").value = nRated;

  const nUnexported = decisions.countUnexported();
  const state = decisions.isStored ? "not exported" : "lost unless exported";
  byId("unexported").textContent = `${nUnexported} ${state}`;
  byId("unexported").hidden = !nUnexported;
}

function showSelectedDecision() {
  if (selection.row === null) return;
  const { choice, note } = decisions.of(ids[selection.row]);
  for (const button of all("[data-choice]")) button.ariaPressed = button.dataset.choice === choice;
  if (byId("note").value !== note) byId("note").value = note;
}

byId("note").oninput = () => {
  decisions.update(ids[selection.row], { note: byId("note").value });
  announce("decided");
};
byId("rater").value = decisions.withStorage(() => localStorage.getItem(RATER_KEY)) ?? "";
byId("rater").oninput = () => {
  decisions.withStorage(() => localStorage.setItem(RATER_KEY, byId("rater").value));
};
byId("rater").onchange = signDecisions;
byId("export").onclick = exportDecisions;
byId("load").onclick = () => byId("decisions").click();
byId("decisions").onchange = loadDecisions;

// An export in another tab changes every entry, so the page is redrawn only after the last.
let redrawTimer;
addEventListener("storage", ({ key }) => {
  decisions.refresh(key ? [key] : []);
  clearTimeout(redrawTimer);
  redrawTimer = setTimeout(() => announce("decided"), 50);
});
addEventListener("focus", () => {
  decisions.refresh();
  announce("decided");
});
addEventListener("beforeunload", (event) => {
  if (!decisions.isStored && decisions.countUnexported()) event.preventDefault();
});

on(["decided"], showProgress);
on(["decided", "selected"], showSelectedDecision);
