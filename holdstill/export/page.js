// The viewer: what is chosen, and showing it. Pixels and their labels always change in one step.

const STATUSES = ["corrected", "still", "rejected", "uncorrected"];
const WHOLE_WINDOW = { width: 1, level: 0.5 };
const DRAG_PIXELS_TO_WHITE = 300;

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const percent = (share) => `${+(100 * share).toFixed(1)}%`;
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const modeButtons = [...document.getElementsByName("mode")];
const chosen = { stack: null, position: 0, mode: "corrected" };
let scan;

function currentSlice() {
  return chosen.stack.slices[chosen.position];
}

function write(texts) {
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
}

function sign() {
  const element = html("span", "sign");
  element.setAttribute("aria-hidden", "true");
  return element;
}

function showPicture() {
  const slice = currentSlice();
  const { greys } = chosen.stack;
  const mode = slice.corrected ? chosen.mode : "uncorrected"; // the choice comes back with the next slice that has both
  const share = { uncorrected: 1, wipe: byId("wipe").value / 100 }[mode] ?? 0;
  const split = Math.round(share * slice.columns);
  paint(byId("picture"), slice, greys, split, mode === "difference");

  for (const button of modeButtons) {
    button.checked = button.value === mode;
    button.disabled = !slice.corrected && button.value !== "uncorrected";
  }
  byId("wipe").hidden = byId("divider").hidden = mode !== "wipe";
  byId("frame").style.setProperty("--aspect", slice.aspect);
  byId("frame").style.setProperty("--split", `${(100 * split) / slice.columns}%`);
  byId("window").value = 100 * greys.width;
  byId("level").value = 100 * greys.level;
  byId("level").disabled = mode === "difference";

  const both = split > 0 && split < slice.columns;
  const left = mode === "difference" ? "Difference" : split ? "Uncorrected" : "Corrected";
  const flag = { rejected: "Rejected", uncorrected: "Not checked" }[slice.status] ?? "";
  const reach = percent(greys.width / 2 / DIFFERENCE_GAIN);
  const scale = `Corrected minus uncorrected, amplified ${DIFFERENCE_GAIN} times: mid grey is no change, `
    + `white is brighter and black darker by ${reach} of the stack's white.`;
  write({
    "label-left": left,
    "label-right": mode === "difference" ? `±${reach}` : flag || (both ? "Corrected" : ""),
    "window-value": percent(greys.width),
    "level-value": percent(greys.level),
    scale: mode === "difference" ? scale : "",
  });
  const edges = Object.entries(slice.edges).map(([edge, { words }]) => `${edge} edge: ${words}`);
  const subject = both ? "Uncorrected image beside the corrected one" : `${left} image`;
  byId("picture").setAttribute("aria-label", [subject, ...edges].join("; "));
}

function showAccount() {
  const slice = currentSlice();
  const count = chosen.stack.slices.length;
  const oriented = "top" in slice.edges;
  byId("stage").classList.remove(...STATUSES);
  byId("stage").classList.add(slice.status);
  byId("slice").className = slice.status;
  for (const edge of ["top", "bottom", "left", "right"]) write({ [`edge-${edge}`]: slice.edges[edge]?.letters ?? "" });
  write({
    "label-place": `${chosen.position + 1}/${count} · ${oriented ? slice.location : "orientation unknown"}`,
    "label-warning": scan.incomplete ? "Incomplete scan" : "",
    position: `Image ${chosen.position + 1} of ${count}`,
    counter: `slice ${slice.counter} in the report`,
    meaning: slice.meaning,
    reason: slice.reason && `${slice.corrected ? "Remark" : "Reason"}: ${slice.reason}.`,
    error: slice.error,
    residual: slice.residual,
  });
  byId("status").replaceChildren(sign(), ` ${capitalised(slice.status)}`);
  byId("unoriented").hidden = oriented;

  const shots = byId("shots");
  shots.hidden = !slice.shots.length;
  shots.querySelector("summary").textContent = `Table of ${slice.shotCount}`;
  const rows = slice.shots.map((cells) => html("tr", "", ...cells.map((cell) => html("td", "", cell))));
  shots.querySelector("tbody").replaceChildren(...rows);

  const buttons = [...byId("strip").children];
  buttons.forEach((button, position) => {
    button.setAttribute("aria-current", position === chosen.position);
    button.tabIndex = position === chosen.position ? 0 : -1;
  });
  if (buttons.includes(document.activeElement)) buttons[chosen.position].focus({ preventScroll: true });
}

function showMotion() {
  const { index } = currentSlice();
  const chart = scan.charts[scan.chartOf[index]];
  const unmeasured = chart?.images.includes(index) ? "" : "No motion was measured for this slice. ";
  write({ "motion-title": chart?.title ?? "Motion", "motion-caption": unmeasured + (chart?.caption ?? "") });
  byId("motion-key").hidden = !chart;
  byId("other-slices").hidden = !chart?.images.some((other) => other !== index);
  if (chart) drawChart(byId("curves"), chart, index);
  else byId("curves").replaceChildren();
}

function showStack() {
  const { slices, brightest } = chosen.stack;
  byId("stack").selectedIndex = scan.stacks.indexOf(chosen.stack);
  byId("window").max = 200 * brightest;
  byId("level").max = 100 * brightest;
  const buttons = slices.map((slice, position) => {
    const button = html("button", slice.status, sign(), `${position + 1}`);
    button.title = `Image ${position + 1}: ${slice.status}`;
    button.setAttribute("aria-label", button.title);
    button.addEventListener("click", () => goTo(chosen.stack, position));
    return button;
  });
  byId("strip").replaceChildren(...buttons);
  const key = STATUSES.flatMap((status) => {
    const count = slices.filter((slice) => slice.status === status).length;
    return count ? [html("span", status, sign(), ` ${count} ${status}`)] : [];
  });
  byId("key").replaceChildren(html("span", "", `${chosen.stack.name}, ${chosen.stack.size}`), ...key);
}

function goTo(stack, wanted) {
  const position = clamp(wanted, 0, stack.slices.length - 1);
  const newStack = stack !== chosen.stack;
  if (!newStack && position === chosen.position) return;
  Object.assign(chosen, { stack, position });
  if (newStack) showStack();
  showPicture();
  showAccount();
  showMotion();
}

function setMode(mode) {
  if (currentSlice().corrected) chosen.mode = mode;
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

function listen() {
  const stage = byId("stage");
  const step = (count) => goTo(chosen.stack, chosen.position + count);
  onWheel(stage, step);
  onStepKeys([stage, byId("strip")], step);
  onDrag(stage, step, () => {
    const { width, level } = chosen.stack.greys;
    return (across, down) => setGreys({
      width: width + across / DRAG_PIXELS_TO_WHITE,
      level: byId("level").disabled ? level : level + down / DRAG_PIXELS_TO_WHITE,
    });
  });
  stage.addEventListener("keydown", (event) => {
    if (event.key !== " " || event.target !== stage) return;
    event.preventDefault();
    setMode(chosen.mode === "corrected" ? "uncorrected" : "corrected");
  });
  for (const button of modeButtons) button.addEventListener("change", () => setMode(button.value));
  byId("wipe").addEventListener("input", showPicture);
  byId("window").addEventListener("input", ({ target }) => setGreys({ width: target.value / 100 }));
  byId("level").addEventListener("input", ({ target }) => setGreys({ level: target.value / 100 }));
  byId("reset").addEventListener("click", () => setGreys(WHOLE_WINDOW));
  byId("stack").addEventListener("change", ({ target }) => goTo(scan.stacks[target.selectedIndex], chosen.position));
  for (const link of document.querySelectorAll("a[data-index]")) {
    link.addEventListener("click", (event) => {
      event.preventDefault();
      const isLinked = (slice) => slice.index === +link.dataset.index;
      const stack = scan.stacks.find(({ slices }) => slices.some(isLinked));
      goTo(stack, stack.slices.findIndex(isLinked));
      stage.focus();
    });
  }
  addEventListener("resize", showMotion);
}

async function start() {
  scan = JSON.parse(byId("scan").textContent);
  for (const stack of scan.stacks) {
    await Promise.all(stack.slices.map(unpackSlice));
    stack.greys = WHOLE_WINDOW;
    stack.brightest = Math.ceil(Math.max(1, ...stack.slices.map((slice) => slice.peak)));
    byId("stack").add(new Option(`${stack.name}, ${stack.size}`));
  }
  byId("stack-choice").hidden = scan.stacks.length === 1;
  byId("viewer").hidden = false;
  goTo(scan.stacks[0], Math.floor(scan.stacks[0].slices.length / 2));
  listen();
  byId("waiting").hidden = true;
}

start().catch((error) => {
  byId("viewer").hidden = true;
  write({ waiting: `The images cannot be shown: the file is damaged or the browser is too old (${error.message}).` });
});
