// The layers of a row: the maps between which the viewer switches.
//
// Each has a `key` that means the same for every row, a short `name`, a full `title` and its `map`.
// It may be a z-map (`isZ`), and have a sentence `about` it. Its values are `gain` times those of
// the typical scan.

/** Return the row's layers, with the row's own scan first, and its `finding`. */
async function layersOf(row, cohort) {
  const noun = data.noun;
  const others = [
    ...ordinaryBeside(row).map((other, n) => ({
      row: other,
      key: `ordinary ${n}`,
      name: "Ordinary",
    })),
    ...relatedTo(row).map(([other, name], n) => ({ row: other, key: `related ${n}`, name })),
  ].filter((other) => hasCopy(other.row));
  // Any of the others may fail to load, and the scan is still worth showing.
  const [copy, ...otherCopies] = await Promise.all([
    loadCopy(row),
    ...others.map((other) => loadCopy(other.row).catch(() => null)),
  ]);

  const ofOthers = others.flatMap(({ row: other, key, name }, index) => {
    const otherCopy = otherCopies[index];
    const title = `${name === "Ordinary" ? `An ordinary ${noun}` : name}: ${data.shortIds[other]}`;
    return otherCopy ? [{ key, name, title, map: otherCopy.maps.scan, gain: otherCopy.gain }] : [];
  });
  const { scan, od, sd, repaired } = copy.maps;
  const layers = [
    { key: "scan", name: `This ${noun}`, title: data.shortIds[row], map: scan, gain: copy.gain },
    {
      key: "typical",
      name: "Typical",
      title: `The typical ${noun} (the median)`,
      map: cohort.typical,
    },
    ...ofOthers.filter(({ name }) => name === "Ordinary"),
    {
      key: "od",
      name: "Differs",
      title: "Where it differs from what is expected (OD z-map)",
      about: `This is what the cohort's shared patterns leave unexplained in this ${noun}.`,
      map: od,
      isZ: true,
    },
    {
      key: "sd",
      name: "Shared patterns",
      title: "How it differs in ways that others do too (SD z-map)",
      about: `Shared patterns are ways in which many ${noun}s vary. This is their part in it.`,
      map: sd,
      isZ: true,
    },
    { key: "repaired", name: "Repaired", title: "After the repair", map: repaired },
    ...ofOthers.filter(({ name }) => name !== "Ordinary"),
  ];
  return { layers: layers.filter(({ map }) => map), finding: copy.finding };
}
