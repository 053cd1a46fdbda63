// The slice in view, alone or beside its uncorrected twin. Pixels and their labels always change in one step.

const WHOLE_VIEW = { zoom: 1, x: 0.5, y: 0.5 }; // x and y: the point in the frame's middle, in shares of the image
const MOST_ZOOM = 8;

function differenceReach() {
  return percent(chosen.stack.greys.width / 2 / DIFFERENCE_GAIN);
}

function showStage(mode) {
  const slice = currentSlice();
  const { greys, view } = chosen.stack;
  const share = { uncorrected: 1, wipe: byId("wipe").value / 100 }[mode] ?? 0;
  const both = share > 0 && share < 1;
  // The line keeps its place in the frame, however the image is moved under it.
  const split = Math.round((both ? view.x + (share - 0.5) / view.zoom : share) * slice.columns);
  paint(byId("picture"), slice, greys, { split, difference: mode === "difference", overlay: byId("overlay").checked });
  if (mode === "pair") paint(byId("twin-picture"), slice, greys, { split: slice.columns });
  const absent = mode === "pair" && !hasCorrection(slice);
  byId("picture").style.visibility = absent ? "hidden" : "";
  byId("twin").hidden = mode !== "pair";
  byId("wipe").hidden = byId("divider").hidden = mode !== "wipe";

  const { style, classList } = byId("stage");
  classList.remove(...STATUSES);
  classList.add(slice.status);
  classList.toggle("zoomed", view.zoom > 1);
  style.setProperty("--aspect", slice.aspect);
  style.setProperty("--split", `${100 * (both ? 0.5 + (split / slice.columns - view.x) * view.zoom : share)}%`);
  style.setProperty("--view", `scale(${view.zoom}) translate(${100 * (0.5 - view.x)}%, ${100 * (0.5 - view.y)}%)`);

  const corrected = slice.corrected ? "Corrected" : "Left as it was";
  const left = absent ? "No correction" : mode === "difference" ? "Difference" : share ? "Uncorrected" : corrected;
  const flag = hasPassed(slice) ? "" : capitalised(MARKS[slice.status]);
  const right = mode === "difference" ? `±${differenceReach()}` : both ? corrected : "";
  write({
    "label-left": left,
    "label-right": flag || right,
    "label-place": `Slice ${slice.number} · ${"top" in slice.edges ? slice.location : "orientation unknown"}`,
    "label-warning": scan.incomplete ? "Incomplete scan" : "",
  });
  for (const edge of ["top", "bottom", "left", "right"]) {
    for (const label of byId("stage").querySelectorAll(`.edge.${edge}`)) label.textContent = slice.edges[edge]?.letters ?? "";
  }
  const edges = Object.entries(slice.edges).map(([edge, { words }]) => `${edge} edge: ${words}`);
  byId("picture").setAttribute("aria-label", [both ? "Uncorrected beside corrected" : left, ...edges].join("; "));
  byId("twin-picture").setAttribute("aria-label", ["Uncorrected", ...edges].join("; "));
}

// The frame that is nearest to a pointer.
function frameNear({ clientX, clientY }) {
  const away = (box) => Math.hypot(box.x + box.width / 2 - clientX, box.y + box.height / 2 - clientY);
  const boxes = [...document.querySelectorAll(".pane:not([hidden]) .frame")].map((frame) => frame.getBoundingClientRect());
  return boxes.reduce((best, box) => (away(box) < away(best) ? box : best));
}

// The image always fills its frame.
function fitted({ zoom, x, y }) {
  const edge = 0.5 / zoom;
  return { zoom, x: clamp(x, edge, 1 - edge), y: clamp(y, edge, 1 - edge) };
}

// The view after a zoom by `factor` that takes what was under the pointer `from` to the pointer `to`.
function moved(view, factor, from = null, to = from) {
  const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM);
  if (!from) return fitted({ ...view, zoom });
  const box = frameNear(from);
  const across = ({ clientX }) => (clientX - box.x) / box.width - 0.5;
  const down = ({ clientY }) => (clientY - box.y) / box.height - 0.5;
  return fitted({
    zoom,
    x: view.x + across(from) / view.zoom - across(to) / zoom,
    y: view.y + down(from) / view.zoom - down(to) / zoom,
  });
}
