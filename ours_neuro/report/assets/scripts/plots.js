// Tie the marks in the cohort's plots to their rows. The plots are pictures, so each comes with the
// place of every row's mark in each of its panels, in thousandths from the bottom left, or -1.

const plots = all(".plot").map((element) => ({
  element,
  panels: JSON.parse(element.dataset.points),
}));
// The pointer is on a mark within so many pixels of it.
const MARK_REACH = 12;

function ringSelectedInPlots() {
  const row = selection.row;
  if (currentTab !== "cohort" || row === null) return;
  for (const ring of all(".plot i")) ring.remove();
  for (const { element, panels } of plots) {
    for (const [x, y] of panels.filter(([x]) => x[row] >= 0)) {
      element.append(make("i", { style: `left: ${x[row] / 10}%; bottom: ${y[row] / 10}%` }));
    }
  }
}

/** Return the row whose mark is under the pointer, or null. */
function rowUnder(event, { element, panels }) {
  const box = element.getBoundingClientRect();
  let nearestRow = null;
  let nearestDistance = MARK_REACH;
  for (const [x, y] of panels) {
    for (const row of x.keys()) {
      const left = box.left + (box.width * x[row]) / 1000;
      const top = box.bottom - (box.height * y[row]) / 1000;
      const distance = Math.hypot(event.clientX - left, event.clientY - top);
      if (x[row] >= 0 && distance < nearestDistance) {
        nearestRow = row;
        nearestDistance = distance;
      }
    }
  }
  return nearestRow;
}

for (const plot of plots) {
  plot.element.onmousemove = (event) => {
    plot.element.title = ids[rowUnder(event, plot)] ?? "";
    plot.element.style.cursor = plot.element.title ? "pointer" : "";
  };
  plot.element.onclick = (event) => {
    const row = rowUnder(event, plot);
    if (row !== null) openScan(row);
  };
}

on(["selected", "tab"], ringSelectedInPlots);
