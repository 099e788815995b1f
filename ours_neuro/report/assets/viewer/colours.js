// Turn values into colours. A palette has red, green, blue and opacity for each of its shades.

const N_SHADES = 511; // an odd number, so that a signed palette has a shade for 0
const MISSING_COLOUR = [224, 64, 208];
const OUTLINE_COLOUR = [255, 212, 0];
// Anatomy is dimmed behind a map, and more so outside the mask, where there is no map.
const BRIGHTNESS_IN_MASK = 0.7;
const BRIGHTNESS_OUTSIDE = 0.3;

/** Return a palette that runs evenly through these colours. `opacityAt` takes -1 to 1. */
function makePalette(hexColours, opacityAt = () => 1) {
  const anchors = hexColours.map((hex) => hex.match(/../g).map((pair) => parseInt(pair, 16)));
  const shades = new Uint8ClampedArray(4 * N_SHADES);
  for (let shade = 0; shade < N_SHADES; shade++) {
    const fraction = shade / (N_SHADES - 1);
    const position = fraction * (anchors.length - 1);
    const below = Math.min(Math.floor(position), anchors.length - 2);
    const blend = (low, channel) => low + (position - below) * (anchors[below + 1][channel] - low);
    shades.set([...anchors[below].map(blend), 255 * opacityAt(2 * fraction - 1)], 4 * shade);
  }
  return shades;
}

const PALETTES = {
  grey: makePalette(["000000", "ffffff"]),
  // ColorBrewer's RdBu, by Cynthia Brewer, as in the still pictures.
  signed: makePalette(
    "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f".split(" "),
  ),
  // Weak values fade into the anatomy, and no threshold hides them.
  overlay: makePalette(
    "c8ffff 3cc8ff 1478ff 2850dc 808080 dc2814 ff5000 ffaa00 ffff96".split(" "),
    (position) => Math.min(Math.abs(position) / 0.6, 1),
  ),
};

/** Return a CSS gradient that shows a palette over mid-grey. */
function gradientOf(palette) {
  const stops = Array.from({ length: 11 }, (_, tenth) => {
    const start = 4 * Math.round((tenth * (N_SHADES - 1)) / 10);
    const [red, green, blue, opacity] = palette.subarray(start, start + 4);
    return `rgb(${red} ${green} ${blue} / ${opacity / 255})`;
  });
  return `linear-gradient(to right, ${stops}), #666`;
}

/**
 * Return the picture of `values`, which has a row of `width` pixels for each of `height`.
 * `backdrop` may give each pixel a grey from 0 to 255, which shows where the palette is not opaque.
 */
function paint(values, width, height, { low, high, palette }, backdrop) {
  const image = new ImageData(width, height);
  const pixels = image.data;
  const shadesPerUnit = (N_SHADES - 1) / (high - low);
  for (let index = 0; index < values.length; index++) {
    const value = values[index];
    const grey = backdrop?.[index] || 0;
    const at = 4 * index;
    pixels[at + 3] = 255;
    if (value === MISSING) {
      pixels.set(MISSING_COLOUR, at);
    } else if (Number.isNaN(value)) {
      pixels[at] = pixels[at + 1] = pixels[at + 2] = grey * BRIGHTNESS_OUTSIDE;
    } else {
      const shade = 4 * Math.round(clamp((value - low) * shadesPerUnit, 0, N_SHADES - 1));
      const opacity = palette[shade + 3] / 255;
      const behind = grey * BRIGHTNESS_IN_MASK * (1 - opacity);
      pixels[at] = palette[shade] * opacity + behind;
      pixels[at + 1] = palette[shade + 1] * opacity + behind;
      pixels[at + 2] = palette[shade + 2] * opacity + behind;
    }
  }
  return image;
}

/** Draw a line on a picture wherever the `values` of its pixels cross the threshold. */
function paintOutline(image, values, threshold) {
  const { width } = image;
  for (let index = 0; index < values.length - width; index++) {
    const isAbove = values[index] > threshold;
    const differsAcross = (index + 1) % width > 0 && isAbove !== values[index + 1] > threshold;
    const differsDown = isAbove !== values[index + width] > threshold;
    if (differsAcross || differsDown) image.data.set(OUTLINE_COLOUR, 4 * index);
  }
}
