// All the slices of a stack at once: the mosaic on the screen, and the sheets on paper.

const PAPER_PLOT_PIXELS = 680;

function tile(slice) {
  const canvas = html("canvas", "");
  canvas.style.aspectRatio = slice.aspect;
  const edges = ["top", "left"].map((edge) => html("span", `edge ${edge}`, slice.edges[edge]?.letters ?? ""));
  const button = html("button", slice.mark, html("span", "thumb", canvas, ...edges), html("span", ""));
  button.setAttribute("aria-label", `Slice ${slice.number}: ${MARKS[slice.mark]}`);
  return button;
}

// A tile that shows another kind of image than the others says so.
function paintTiles(holder, stack, mode, overlay) {
  holder.style.setProperty("--across", Math.max(2, Math.ceil(Math.sqrt(stack.slices.length))));
  stack.slices.forEach((slice, position) => {
    const button = holder.children[position];
    const own = hasCorrection(slice) ? mode : "uncorrected";
    const split = own === "uncorrected" ? slice.columns : 0;
    paint(button.querySelector("canvas"), slice, stack.greys, { split, difference: own === "difference", overlay });
    const words = [hasPassed(slice) ? "" : MARKS[slice.status], own === mode ? "" : own].filter(Boolean);
    button.lastChild.replaceChildren(sign(), ` ${slice.number} ${words.join(", ")}`);
  });
}

function fillSheets() {
  document.querySelectorAll(".paper").forEach((paper, number) => {
    const stack = scan.stacks[number];
    const tiles = html("div", "tiles", ...stack.slices.map(tile));
    paintTiles(tiles, stack, "corrected", false);
    const charts = new Set(stack.slices.map(({ index }) => scan.charts[scan.chartOf[index]]).filter(Boolean));
    const plots = charts.size === 1 ? [displacementPlot([...charts][0], PAPER_PLOT_PIXELS, () => {})] : [];
    paper.replaceChildren(tiles, ...plots);
  });
}
