// Rate the selected row, and export and load the decisions.

const RATER_KEY = "ours-neuro-rater";

/** Decide on the selected row. Any choice but "" goes on to the next. */
function rate(choice) {
  const row = selection.row;
  const rater = choice && byId("rater").value.trim();
  decisions.update(ids[row], { choice, rater, diagnosis: choice && data.diagnoses[row] });
  announce("decided");
  if (!choice) return;

  const next = rowAfter(1);
  if (next === undefined)
    tell("That was the last in the list. Export your decisions to keep them.");
  else select(next);
}

function exportDecisions() {
  decisions.refresh();
  const file = new Blob([decisionsAsText()], { type: "text/tab-separated-values" });
  make("a", { href: URL.createObjectURL(file), download: data.export }).click();
  decisions.markExported();
  byId("message").hidden = true;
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
