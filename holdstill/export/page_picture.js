// From packed pixels to the canvas. Values are in units of the stack's white.

const DIFFERENCE_GAIN = 4;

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
}

// The first `split` columns are uncorrected and the rest corrected, unless their difference is asked for.
function paint(canvas, slice, { width, level }, split, difference) {
  const { rows, columns, step, corrected, uncorrected } = slice;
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
  canvas.getContext("2d").putImageData(picture, 0, 0);
}
