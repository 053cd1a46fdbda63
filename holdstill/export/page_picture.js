// From packed pixels to the canvas. Values are in units of the stack's white.

const DIFFERENCE_GAIN = 4;
// The overlay's colours: an error, and its red, green, blue and opacity. They are the same in every slice and scan.
const ERROR_COLOURS = [
  [0.01, [60, 90, 255, 0]],
  [0.02, [60, 90, 255, 90]],
  [0.04, [215, 60, 200, 130]],
  [0.08, [255, 110, 30, 160]],
  [0.16, [255, 235, 40, 190]],
];

// Undoes `_packed` in page_stacks.py. Damaged data fail the stream's checksum and are never shown.
async function unpack(text, count) {
  const binary = atob(text);
  const deflated = new Uint8Array(binary.length);
  for (let at = 0; at < binary.length; at++) deflated[at] = binary.charCodeAt(at);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  if (bytes.length !== 2 * count) throw new Error("an image has the wrong size");
  const levels = new Uint16Array(count);
  for (let at = 0, level = 0; at < count; at++) {
    level = (level + bytes[at] + 256 * bytes[count + at]) & 0xffff;
    levels[at] = level;
  }
  return levels;
}

async function unpackSlice(slice) {
  for (const [series, text] of Object.entries(slice.packed)) {
    slice[series] = await unpack(text, slice.rows * slice.columns);
  }
  delete slice.packed;
  const map = slice.errorMap;
  if (map) map.levels = await unpack(map.packed, map.rows * map.columns);
}

function errorColour(error) {
  const last = ERROR_COLOURS.length - 1;
  const place = clamp(Math.log2(error / ERROR_COLOURS[0][0]), 0, last); // each colour is for twice the error
  const below = Math.min(Math.floor(place), last - 1);
  const [low, high] = [ERROR_COLOURS[below][1], ERROR_COLOURS[below + 1][1]];
  return low.map((value, channel) => value + (place - below) * (high[channel] - value));
}

function overlayOf(map) {
  if (map.canvas) return map.canvas;
  const cells = new ImageData(map.columns, map.rows);
  map.levels.forEach((level, at) => cells.data.set(errorColour(level * map.step), 4 * at));
  map.canvas = Object.assign(document.createElement("canvas"), { width: map.columns, height: map.rows });
  map.canvas.getContext("2d").putImageData(cells, 0, 0);
  return map.canvas;
}

// The first `split` columns are uncorrected and the rest corrected, unless their difference is asked for.
// The map is the corrected image's, so it never lies on the others.
function paint(canvas, slice, { width, level }, { split = 0, difference = false, overlay = false }) {
  const { rows, columns, step, uncorrected, corrected = uncorrected } = slice;
  const picture = new ImageData(columns, rows);
  for (let at = 0; at < rows * columns; at++) {
    const fromGrey = difference
      ? DIFFERENCE_GAIN * step * (corrected[at] - uncorrected[at])
      : step * (at % columns < split ? uncorrected : corrected)[at] - level;
    picture.data[4 * at] = picture.data[4 * at + 1] = picture.data[4 * at + 2] = 255 * (0.5 + fromGrey / width);
    picture.data[4 * at + 3] = 255;
  }
  canvas.width = columns;
  canvas.height = rows;
  const context = canvas.getContext("2d");
  context.putImageData(picture, 0, 0);
  if (!overlay || difference || !slice.errorMap) return;
  context.rect(split, 0, columns - split, rows);
  context.clip();
  context.drawImage(overlayOf(slice.errorMap), 0, 0, columns, rows);
}
