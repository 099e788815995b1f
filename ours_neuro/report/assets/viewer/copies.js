// Load the files of viewer/ on demand, and decode them. viewer/encoding.py describes their maps.

// How a map's two special codes are held among its values.
const OUTSIDE = NaN; // the point is not in the mask
const MISSING = Infinity; // it is, but this scan has no value there

/** The viewer cannot show a scan, for a reason that the reader should be told. */
class CopyError extends Error {}

const copiedRows = new Set(data.viewer?.rows);
const hasCopy = (row) => copiedRows.has(row);
// Enough for the scans around the open one, with all that are shown beside them.
const recentCopies = new Recent(24);

/** Each file of viewer/ calls this with its content. */
function receiveViewerFile(content) {
  document.currentScript.content = content;
}

async function loadViewerFile(path) {
  // The query keeps a browser from taking an earlier run's file out of its cache.
  const script = make("script", { src: `${path}?${data.viewer.fit}` });
  await new Promise((resolve) => {
    script.onload = resolve;
    script.onerror = resolve;
    document.head.append(script);
  });
  script.remove();

  if (!script.content) {
    throw new CopyError(
      `${path} could not be read. Keep viewer/ beside the report to see any ${data.noun} in full.`,
    );
  }
  if (script.content.fit !== data.viewer.fit) {
    throw new CopyError(
      `${path} is from another run than this page. Load the page again, or copy both anew.`,
    );
  }
  return script.content;
}

/** Return the buffer that gzipped bytes in base64 hold. */
async function unpack(text) {
  try {
    const stream = new Blob([bytesOf(text)]).stream().pipeThrough(new DecompressionStream("gzip"));
    return await new Response(stream).arrayBuffer();
  } catch {
    throw new CopyError("A file of viewer/ is damaged, or this browser is too old to unpack it.");
  }
}

/**
 * Return one part of a map: its `codes`, the value of each code as `levels`, and its `strides`.
 * Its `stepAt` says how far apart the levels are near a value.
 */
async function decodePart({ codes, strides, centre, unit, step, offset }) {
  const levels = Float32Array.from({ length: 256 }, (_, code) => {
    const position = (code + offset) * step;
    return centre + unit * Math.sign(position) * Math.expm1(Math.abs(position));
  });
  levels.set([OUTSIDE, MISSING]);
  const stepAt = (value) => step * (unit + Math.abs(value - centre));
  return { codes: new Uint8Array(await unpack(codes)), levels, strides, stepAt };
}

const decodeMap = (parts) => Promise.all(parts.map(decodePart));

async function loadCohort() {
  const cohort = await loadViewerFile(data.viewer.cohort);
  cohort.typical = await decodeMap(cohort.typical);
  if (cohort.anatomy) cohort.anatomy.shades = new Uint8Array(await unpack(cohort.anatomy.shades));
  for (const hemisphere of cohort.parts.flatMap((part) => part.hemispheres ?? [])) {
    hemisphere.points = new Float32Array(await unpack(hemisphere.points));
    hemisphere.triangles = new Uint32Array(await unpack(hemisphere.triangles));
  }
  return cohort;
}

function loadCopy(row) {
  return recentCopies.get(row, async () => {
    const copy = await loadViewerFile(data.viewer.scan.replace("{row}", row));
    await Promise.all(
      Object.keys(copy.maps).map(
        async (name) => (copy.maps[name] = await decodeMap(copy.maps[name])),
      ),
    );
    return copy;
  });
}

/** Return the values below which these shares of a map's part lie. */
function quantilesOf(map, shares) {
  if (!map.cumulativeCounts) {
    const counts = new Uint32Array(256);
    for (let point = 0; point < map.codes.length; point++) counts[map.codes[point]]++;
    let total = 0;
    map.cumulativeCounts = counts.map(
      (count, code) => (total += Number.isFinite(map.levels[code]) ? count : 0),
    );
  }
  const nKnown = map.cumulativeCounts.at(-1);
  const codeAt = (share) =>
    map.cumulativeCounts.findIndex((count) => count >= Math.max(share * nKnown, 1));
  return shares.map((share) => map.levels[codeAt(share)] ?? 0);
}
