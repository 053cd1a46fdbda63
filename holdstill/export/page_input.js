// Wheel, keys, mouse and touch, turned into steps, drags and zooms.

const NOTCH_PIXELS = 40; // a wheel's notch is at least this much; a touchpad sends less at a time
const SLIP_PIXELS = 5; // a click may slip this far before it is a drag
const WHEEL_PIXELS_TO_DOUBLE = 200;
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

// A touchpad's pinch comes as the wheel with Ctrl.
function onWheel(element, step, zoom) {
  let rolled = 0;
  const listener = (event) => {
    if (!event.deltaY) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : NOTCH_PIXELS);
    if (event.ctrlKey || event.metaKey) return zoom(2 ** (-pixels / WHEEL_PIXELS_TO_DOUBLE), event);
    if (rolled * event.deltaY < 0) rolled = 0;
    rolled += pixels;
    if (Math.abs(rolled) < NOTCH_PIXELS) return;
    step(Math.sign(rolled));
    rolled = 0;
  };
  element.addEventListener("wheel", listener, { passive: false });
}

// `act` gives whether it used the key. A control keeps its keys only if the keyboard reached it: after a click they
// belong to the images. Outside `owners`, the keys that scroll the page are left to do so.
function onKeys(owners, act) {
  let clicked = null;
  document.addEventListener("pointerdown", ({ target }) => (clicked = target.closest("label")?.control ?? target));
  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (key === "Tab") clicked = null;
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const wasClicked = target.matches("input, select, button, summary") && target.contains(clicked);
    if (!wasClicked && target.matches("input:not([type=checkbox]), select, .scrolls")) return;
    const owned = wasClicked || owners.some((owner) => owner.contains(target));
    if (!owned && !["ArrowLeft", "ArrowRight", "+", "=", "-"].includes(key)) return;
    if (key === " " && target.matches("button, summary, select, [type=checkbox]")) return;
    if (!act(event)) return;
    event.preventDefault();
    if (target.matches("select")) owners[0].focus({ preventScroll: true }); // not every browser lets a list be stopped
  });
}

// Once a pointer has left the place of `down`, `begin(down, sideways)` may give a function for each move that follows.
function onDrag(element, begin) {
  let down = null;
  let follow = null;
  element.addEventListener("pointerdown", (event) => {
    follow = null;
    down = event.isPrimary && event.button === 0 && !event.target.matches("input") ? event : null; // two fingers pinch
  });
  addEventListener("pointermove", (event) => {
    if (event.pointerId !== down?.pointerId) return;
    const [across, downward] = [event.clientX - down.clientX, event.clientY - down.clientY];
    if (!follow && Math.hypot(across, downward) <= SLIP_PIXELS) return;
    follow ??= begin(down, Math.abs(across) > Math.abs(downward)) ?? (() => {});
    follow(across, downward, event);
  });
  for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => (down = null));
}

// `zoom` is given the factor, and the middle of the two fingers before and after.
function onPinch(element, zoom) {
  const fingers = new Map();
  const span = () => {
    const [first, second] = fingers.values();
    const middle = { clientX: (first.clientX + second.clientX) / 2, clientY: (first.clientY + second.clientY) / 2 };
    return { middle, length: Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY) || 1 };
  };
  element.addEventListener("pointerdown", (event) => event.pointerType === "touch" && fingers.set(event.pointerId, event));
  addEventListener("pointermove", (event) => {
    if (!fingers.has(event.pointerId)) return;
    const before = fingers.size === 2 && span();
    fingers.set(event.pointerId, event);
    if (before) zoom(span().length / before.length, before.middle, span().middle);
  });
  for (const name of ["pointerup", "pointercancel"]) addEventListener(name, (event) => fingers.delete(event.pointerId));
  // Left alone, the browser takes two fingers that drift up or down for a scroll.
  element.addEventListener("touchmove", (event) => {
    if (fingers.size > 1 && event.cancelable && visualViewport.scale < 1.05) event.preventDefault();
  }, { passive: false });

  // Once a pinch elsewhere has magnified the page, fingers must be able to move it about and shrink it.
  visualViewport.addEventListener("resize", () => element.classList.toggle("magnified", visualViewport.scale > 1.05));
}
