// What is chosen, and the helpers that all the other scripts use.

const STATUSES = ["corrected", "still", "rejected", "uncorrected"];
const MARKS = { corrected: "corrected", still: "still", blurred: "with some blur", rejected: "rejected", uncorrected: "not checked" };

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const percent = (share) => `${+(100 * share).toFixed(1)}%`;
const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// Each stack keeps its own `position`, `greys` and `view`.
const chosen = { stack: null, mode: "corrected" };
let scan;

const currentSlice = () => chosen.stack.slices[chosen.stack.position];
const sliceAt = (index) => scan.stacks.flatMap((stack) => stack.slices).find((slice) => slice.index === index);
const hasPassed = (slice) => slice.status === "corrected" || slice.status === "still";

// A slice that passed as it was is its own corrected image. One that did not pass has none, unless that was asked for.
const hasCorrection = (slice) => Boolean(slice.corrected) || hasPassed(slice);

function html(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children); // strings become text, never markup
  return element;
}

function write(texts) {
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
}

function sign() {
  const element = html("span", "sign");
  element.setAttribute("aria-hidden", "true");
  return element;
}
