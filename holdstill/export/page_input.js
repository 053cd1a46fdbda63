// Wheel, keys, mouse and touch, turned into steps through the stack and changes of the window.

const NOTCH_PIXELS = 40; // a wheel's notch is at least this much; a touchpad sends less at a time
const SWIPE_PIXELS = 24;
const KEY_STEPS = {
  ArrowRight: 1,
  ArrowDown: 1,
  ArrowLeft: -1,
  ArrowUp: -1,
  PageDown: 5,
  PageUp: -5,
  End: Infinity,
  Home: -Infinity,
};

function onWheel(element, step) {
  let rolled = 0;
  const listener = (event) => {
    if (event.ctrlKey || !event.deltaY) return; // the browser's zoom, or sideways
    event.preventDefault();
    if (rolled * event.deltaY < 0) rolled = 0;
    rolled += event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : NOTCH_PIXELS);
    if (Math.abs(rolled) < NOTCH_PIXELS) return;
    step(Math.sign(rolled));
    rolled = 0;
  };
  element.addEventListener("wheel", listener, { passive: false });
}

// With the focus outside `owners`, keys are left to scroll the page, except left and right, which would do nothing.
function onStepKeys(owners, step) {
  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (!(key in KEY_STEPS) || event.altKey || event.ctrlKey || event.metaKey) return;
    if (target.matches("input, select, .scrolls")) return;
    if (!owners.some((owner) => owner.contains(target)) && key !== "ArrowLeft" && key !== "ArrowRight") return;
    event.preventDefault();
    step(KEY_STEPS[key]);
  });
}

// A finger steps through the slices. The mouse calls `beginDrag`, and then what that gives with each distance.
function onDrag(element, step, beginDrag) {
  let drag = null;
  element.addEventListener("pointerdown", (event) => {
    drag = null; // a second finger means a pinch
    if (!event.isPrimary || event.button !== 0 || event.target.matches("input")) return;
    const byMouse = event.pointerType === "mouse";
    if (!byMouse && element.classList.contains("magnified")) return;
    drag = { x: event.clientX, y: event.clientY, move: byMouse ? beginDrag() : null };
    element.setPointerCapture(event.pointerId);
  });
  element.addEventListener("pointermove", (event) => {
    if (!drag || !event.isPrimary) return;
    const [across, down] = [event.clientX - drag.x, event.clientY - drag.y];
    if (drag.move) return drag.move(across, down);
    const axis = Math.abs(across) > Math.abs(down) ? "x" : "y";
    const steps = Math.trunc((axis === "x" ? across : down) / SWIPE_PIXELS);
    if (!steps) return;
    Object.assign(drag, { x: event.clientX, y: event.clientY, [axis]: drag[axis] + steps * SWIPE_PIXELS });
    step(steps);
  });
  for (const name of ["pointerup", "pointercancel"]) element.addEventListener(name, () => (drag = null));

  // Once a pinch has magnified the page, a finger must be able to move it about.
  visualViewport.addEventListener("resize", () => element.classList.toggle("magnified", visualViewport.scale > 1.05));
}
