// The viewer: showing what is chosen, and changing it.

const WHOLE_WINDOW = { width: 1, level: 0.5 };
const DRAG_PIXELS_TO_WHITE = 300;
const SWIPE_PIXELS = 24;
const KEY_ZOOMS = { "+": Math.SQRT2, "=": Math.SQRT2, "-": Math.SQRT1_2 };
const KEY_PANS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const SIGNS = { corrected: "✓", rejected: "✕", uncorrected: "?" }; // a list's entries cannot take the style sheet's

const modeButtons = [...document.getElementsByName("mode")];
const isTiled = () => byId("all-slices").checked;
let plotted = null;

// A choice that cannot be met here is kept, and comes back where it can.
function possibleModes() {
  if (!scan.compared) return [hasCorrection(currentSlice()) || isTiled() ? "corrected" : "uncorrected"];
  if (isTiled()) return ["corrected", "uncorrected", "difference"];
  return hasCorrection(currentSlice()) ? modeButtons.map((button) => button.value) : ["uncorrected", "pair"];
}

function showPicture() {
  const { greys, view } = chosen.stack;
  const possible = possibleModes();
  const mode = possible.includes(chosen.mode) ? chosen.mode : possible[0];
  const overlay = byId("overlay").checked;
  byId("stage").hidden = byId("strip").hidden = isTiled();
  byId("mosaic").hidden = !isTiled();
  byId("viewer").className = isTiled() ? "tiled" : mode === "pair" ? "paired" : "";
  if (isTiled()) paintTiles(byId("mosaic"), chosen.stack, mode, overlay);
  else showStage(mode);

  for (const button of modeButtons) {
    button.checked = button.value === mode;
    button.disabled = !possible.includes(button.value);
  }
  byId("window").value = 100 * greys.width;
  byId("level").value = 100 * greys.level;
  byId("zoom").value = view.zoom;
  byId("level").disabled = mode === "difference";
  byId("zoom").disabled = isTiled();
  byId("legend").hidden = !overlay;

  // No colour must never be taken for no error.
  const unmapped = (isTiled() ? chosen.stack.slices : [currentSlice()]).filter((slice) => !slice.errorMap);
  const numbers = unmapped.map((slice) => slice.number).join(", ");
  const missing = numbers && `There is no map of the error for slice${unmapped.length > 1 ? "s" : ""} ${numbers}.`;
  const elsewhere = ["uncorrected", "difference"].includes(mode) ? "The map of the error is drawn on the corrected image only." : "";
  const scale = `Corrected minus uncorrected, amplified ${DIFFERENCE_GAIN} times: mid grey is no change, `
    + `white is brighter and black darker by ${differenceReach()} of the stack's white.`;
  write({
    "window-value": percent(greys.width),
    "level-value": percent(greys.level),
    "zoom-value": `${view.zoom.toFixed(1)}×`,
    "no-map": overlay ? missing || elsewhere : "",
    scale: mode === "difference" ? scale : "",
  });
}

function showAccount() {
  const slice = currentSlice();
  const status = capitalised(MARKS[slice.status]);
  byId("slice").className = slice.mark;
  byId("alert").className = slice.status;
  write({
    position: `Slice ${slice.number}`,
    meaning: slice.meaning,
    reason: slice.reason && `${hasPassed(slice) ? "Remark" : "Reason"}: ${slice.reason}.`,
    alert: hasPassed(slice) || !slice.reason ? "" : `Slice ${slice.number}, ${MARKS[slice.status]}: ${slice.reason}.`,
    error: slice.error,
    residual: slice.residual,
  });
  byId("status").replaceChildren(sign(), ` ${status}`);
  byId("unoriented").hidden = "top" in slice.edges;

  const shots = byId("shots");
  shots.hidden = !slice.shots.length;
  shots.querySelector("summary").textContent = `Table of ${slice.shotCount}`;
  const rows = slice.shots.map((cells) => html("tr", "", ...cells.map((cell) => html("td", "", cell))));
  shots.querySelector("tbody").replaceChildren(...rows);

  const { position } = chosen.stack;
  for (const holder of [byId("strip"), byId("mosaic")]) {
    [...holder.children].forEach((button, own) => {
      button.setAttribute("aria-current", own === position);
      button.tabIndex = own === position ? 0 : -1;
    });
    if (holder.contains(document.activeElement)) holder.children[position].focus({ preventScroll: true });
  }
}

function showMotion() {
  const { index } = currentSlice();
  const chart = scan.charts[scan.chartOf[index]];
  const unmeasured = chart?.images.includes(index) ? "" : "No motion was measured for this slice. ";
  write({ "motion-title": chart?.title ?? "Motion", "motion-caption": unmeasured + (chart?.caption ?? "") });
  byId("motion-key").hidden = byId("displacement").hidden = byId("curves").hidden = !chart;
  if (!chart) return;
  byId("other-slices").hidden = chart.images.every((other) => other === index);
  const width = byId("displacement").clientWidth;
  if (width && (plotted?.chart !== chart || plotted.width !== width)) {
    plotted = { chart, width };
    byId("displacement").replaceChildren(displacementPlot(chart, width, goToImage));
    drawCurves(byId("curves"), chart, goToImage);
  }
  for (const figure of byId("motion").querySelectorAll("figure")) figure.mark(index);
}

function showStack() {
  const { stack } = chosen;
  const { slices, brightest } = stack;
  byId("stack").selectedIndex = scan.stacks.indexOf(stack);
  byId("stack-verdict").className = stack.tone;
  write({ "stack-verdict": scan.stacks.length > 1 ? `This stack: ${stack.verdict}` : "", figures: stack.figures });
  byId("window").max = 200 * brightest;
  byId("level").max = 100 * brightest;
  byId("strip").replaceChildren(...slices.map((slice, position) => {
    const button = html("button", slice.mark, sign(), `${slice.number}`);
    button.title = `Slice ${slice.number}: ${MARKS[slice.mark]}`;
    button.setAttribute("aria-label", button.title);
    button.addEventListener("click", () => goTo(stack, position));
    return button;
  }));
  byId("mosaic").replaceChildren(...slices.map((slice) => {
    const button = tile(slice);
    button.addEventListener("click", () => openImage(slice.index));
    return button;
  }));
  const key = Object.entries(MARKS).flatMap(([mark, words]) => {
    const count = slices.filter((slice) => slice.mark === mark).length;
    return count ? [html("span", mark, sign(), ` ${count} ${words}`)] : [];
  });
  byId("key").replaceChildren(html("span", "", stack.name), ...key);
}

function goTo(stack, wanted = stack.position) {
  const position = clamp(wanted, 0, stack.slices.length - 1);
  const newStack = stack !== chosen.stack;
  if (!newStack && position === stack.position) return;
  chosen.stack = stack;
  stack.position = position;
  if (newStack) showStack();
  showPicture();
  showAccount();
  showMotion();
}

function step(count) {
  goTo(chosen.stack, chosen.stack.position + count);
}

function goToImage(index) {
  const slice = sliceAt(index);
  const stack = scan.stacks.find(({ slices }) => slices.includes(slice));
  goTo(stack, stack.slices.indexOf(slice));
}

function openImage(index) {
  byId("all-slices").checked = false;
  showPicture();
  goToImage(index);
  byId("stage").focus({ preventScroll: true });
  byId("images").scrollIntoView({ block: "nearest" });
}

function setMode(mode) {
  chosen.mode = mode;
  showPicture();
}

function setGreys(change) {
  const { brightest, greys } = chosen.stack;
  const { width, level } = { ...greys, ...change };
  chosen.stack.greys = {
    width: clamp(Math.round(100 * width) / 100, 0.01, 2 * brightest),
    level: clamp(Math.round(200 * level) / 200, 0, brightest),
  };
  showPicture();
}

function setView(view) {
  chosen.stack.view = view;
  showPicture();
}

function zoomBy(factor, from, to) {
  setView(moved(chosen.stack.view, factor, from, to));
}

// What a drag on the image does: it moves the wipe, pans, sets the window, or with a finger steps through the slices.
function beginDrag(down, sideways) {
  const { stack } = chosen;
  const { view, greys, position } = stack;
  const byMouse = down.pointerType === "mouse";
  if (!byMouse && byId("stage").classList.contains("magnified")) return null;
  if (down.target === byId("divider") && (byMouse || sideways)) {
    const box = frameNear(down);
    return (across, downward, { clientX }) => {
      byId("wipe").value = (100 * (clientX - box.x)) / box.width;
      showPicture();
    };
  }
  if (view.zoom > 1 && !down.shiftKey) return (across, downward, event) => setView(moved(view, 1, down, event));
  if (!byMouse) return sideways ? (across) => goTo(stack, position + Math.trunc(across / SWIPE_PIXELS)) : null;
  return (across, downward) => setGreys({
    width: greys.width + across / DRAG_PIXELS_TO_WHITE,
    level: byId("level").disabled ? greys.level : greys.level + downward / DRAG_PIXELS_TO_WHITE,
  });
}

function followStrip(across, downward, { clientX, clientY }) {
  const distances = [...byId("strip").children].map((button) => {
    const { x, y, width, height } = button.getBoundingClientRect();
    return Math.hypot(x + width / 2 - clientX, y + height / 2 - clientY);
  });
  goTo(chosen.stack, distances.indexOf(Math.min(...distances)));
}

function useKey({ key, shiftKey }) {
  const { zoom, x, y } = chosen.stack.view;
  if (shiftKey && key in KEY_PANS) {
    const [across, down] = KEY_PANS[key].map((way) => (0.1 * way) / zoom);
    setView(fitted({ zoom, x: x + across, y: y + down }));
  } else if (key in KEY_STEPS) step(KEY_STEPS[key]);
  else if (key in KEY_ZOOMS) zoomBy(KEY_ZOOMS[key]);
  else if (key === " ") setMode(chosen.mode === "corrected" ? "uncorrected" : "corrected");
  else return false;
  return true;
}

function listen() {
  const stage = byId("stage");
  onWheel(stage, step, zoomBy);
  onPinch(stage, zoomBy);
  onDrag(stage, beginDrag);
  onDrag(byId("strip"), (down, sideways) => (sideways || down.pointerType === "mouse" ? followStrip : null));
  onKeys([stage, byId("strip"), byId("mosaic")], useKey);
  stage.addEventListener("dblclick", (event) => (chosen.stack.view.zoom > 1 ? setView(WHOLE_VIEW) : zoomBy(2, event)));
  // A click, since a button that only stands in for the choice is checked already, and would tell of no change.
  for (const button of modeButtons) button.addEventListener("click", () => setMode(button.value));
  for (const id of ["wipe", "overlay", "all-slices"]) byId(id).addEventListener("input", showPicture);
  byId("window").addEventListener("input", ({ target }) => setGreys({ width: target.value / 100 }));
  byId("level").addEventListener("input", ({ target }) => setGreys({ level: target.value / 100 }));
  byId("zoom").addEventListener("input", ({ target }) => setView(fitted({ ...chosen.stack.view, zoom: +target.value })));
  byId("reset").addEventListener("click", () => {
    chosen.stack.view = WHOLE_VIEW;
    setGreys(WHOLE_WINDOW);
  });
  byId("stack").addEventListener("change", ({ target }) => goTo(scan.stacks[target.selectedIndex]));
  for (const link of document.querySelectorAll("a[data-index]")) {
    link.addEventListener("click", (event) => {
      event.preventDefault();
      openImage(+link.dataset.index);
    });
  }
  // A frame later, since drawing changes the size of what is watched.
  new ResizeObserver(() => requestAnimationFrame(showMotion)).observe(byId("motion"));
  addEventListener("beforeprint", fillSheets);
}

function drawLegend() {
  const colours = ERROR_COLOURS.map(([, [red, green, blue, opacity]]) => `rgb(${red} ${green} ${blue} / ${opacity / 255})`);
  byId("colours").style.setProperty("--colours", `linear-gradient(to right, ${colours})`);
  byId("colours").append(...ERROR_COLOURS.map(([error]) => html("span", "", percent(error))));
  byId("colours").lastChild.prepend("≥");
}

async function start() {
  scan = JSON.parse(byId("scan").textContent);
  for (const stack of scan.stacks) {
    await Promise.all(stack.slices.map(unpackSlice));
    Object.assign(stack, { greys: WHOLE_WINDOW, view: WHOLE_VIEW, position: Math.floor(stack.slices.length / 2) });
    stack.brightest = Math.ceil(Math.max(1, ...stack.slices.map((slice) => slice.peak)));
    byId("stack").add(new Option(`${SIGNS[stack.tone]} ${stack.name}: ${stack.tally}`));
  }
  const slices = scan.stacks.flatMap((stack) => stack.slices);
  scan.compared = slices.some((slice) => slice.corrected);
  byId("modes").hidden = !scan.compared;
  byId("overlay-choice").hidden = !slices.some((slice) => slice.errorMap);
  byId("stack-choice").hidden = scan.stacks.length === 1;
  byId("viewer").hidden = false;
  drawLegend();
  goTo(scan.stacks[0]);
  listen();
  byId("waiting").hidden = true;
}

start().catch((error) => {
  byId("viewer").hidden = true;
  write({ waiting: `The images cannot be shown: the file is damaged or the browser is too old (${error.message}).` });
});
