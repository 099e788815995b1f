// What the viewer's forms share in drawing. A region is one picture's box in a canvas, in pixels.

const REGION_GAP = 6;
const scratchCanvas = make("canvas");

/** Make a canvas as sharp as the screen and clear it. Return its context and its size in pixels. */
function prepareCanvas(canvas) {
  const width = canvas.clientWidth;
  const height = canvas.clientHeight;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  return { context, width, height };
}

/** Return regions for `count` pictures of one aspect ratio, in the grid that makes them largest. */
function gridRegions(count, aspect, { width, height }, gap = REGION_GAP) {
  const heightWith = (nColumns) =>
    Math.min((width / nColumns - gap) / aspect, height / Math.ceil(count / nColumns) - gap);
  const choices = Array.from({ length: count }, (_, index) => index + 1);
  const nColumns = choices.reduce((best, choice) =>
    heightWith(choice) > heightWith(best) ? choice : best,
  );

  const cellHeight = Math.max(Math.floor(heightWith(nColumns)), 1);
  const cellWidth = Math.max(Math.floor(cellHeight * aspect), 1);
  const left = Math.round((width - nColumns * (cellWidth + gap) + gap) / 2);
  const top = Math.round((height - Math.ceil(count / nColumns) * (cellHeight + gap) + gap) / 2);
  return choices.map((_, index) => ({
    left: left + (index % nColumns) * (cellWidth + gap),
    top: top + Math.floor(index / nColumns) * (cellHeight + gap),
    width: cellWidth,
    height: cellHeight,
  }));
}

function drawImage(context, image, region, isSmooth = true) {
  scratchCanvas.width = image.width;
  scratchCanvas.height = image.height;
  scratchCanvas.getContext("2d").putImageData(image, 0, 0);
  context.imageSmoothingEnabled = isSmooth;
  context.drawImage(scratchCanvas, region.left, region.top, region.width, region.height);
}

/** Draw light text that can be read on any picture. */
function drawLabel(context, text, x, y, align = "center") {
  Object.assign(context, {
    textAlign: align,
    textBaseline: "middle",
    lineJoin: "round",
    lineWidth: 3,
  });
  context.strokeStyle = "#000a";
  context.strokeText(text, x, y);
  context.fillStyle = "#dfe5ea";
  context.fillText(text, x, y);
}

/** Draw a crosshair over a region. It is open in the middle, so that it hides nothing there. */
function drawCrosshair(context, { left, top, width, height }, x, y) {
  const opening = clamp(height / 22, 4, 14);
  const arms = [
    [left, y, Math.max(x - opening, left), y],
    [Math.min(x + opening, left + width), y, left + width, y],
    [x, top, x, Math.max(y - opening, top)],
    [x, Math.min(y + opening, top + height), x, top + height],
  ];
  context.beginPath();
  for (const [fromX, fromY, toX, toY] of arms) {
    context.moveTo(Math.floor(fromX) + 0.5, Math.floor(fromY) + 0.5);
    context.lineTo(Math.floor(toX) + 0.5, Math.floor(toY) + 0.5);
  }
  Object.assign(context, { strokeStyle: "#19d27fb0", lineWidth: 1 });
  context.stroke();
}

/** Draw a ring with a dark edge. Without a colour, it is the ring that marks the finding. */
function drawRing(context, x, y, radius = 14, colour = "white") {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  Object.assign(context, { strokeStyle: "#000a", lineWidth: 3.5 });
  context.stroke();
  Object.assign(context, { strokeStyle: colour, lineWidth: 1.5 });
  context.stroke();
}

const drawCursorRing = (context, x, y) => drawRing(context, x, y, 5, "#19d27f");
