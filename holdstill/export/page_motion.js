// The curves of motion: shifts in one column and turns in another.

const LEAST_SPAN = 1; // mm or deg, so that the jitter of a still head is not drawn as motion
const PLOT = { left: 32, right: 8, top: 6, bottom: 18 };

function html(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children); // strings become text, never markup
  return element;
}

// The namespace is the parent's, so that the page holds no address at all.
function addShape(parent, tag, attributes, text = "") {
  const shape = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  parent.append(shape);
}

function extent(values) {
  return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
}

// Round values between two limits, at most `most` steps of them. From 5 up, that gives two values or more.
function ticks(low, high, most, leastStep) {
  const rough = Math.max((high - low) / most, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const found = [];
  for (let count = Math.ceil(low / step); count * step <= high; count++) found.push(+(count * step).toFixed(6));
  return found;
}

// Curves of one unit share a scale, so that the eye can compare them.
function limitsFor(chart, unit) {
  const alike = chart.curves.filter((curve) => curve.unit === unit);
  const [low, high] = extent([0, ...alike.flatMap((curve) => curve.values.concat(curve.echoValues ?? []))]);
  const margin = Math.max(0.08 * (high - low), (LEAST_SPAN - (high - low)) / 2);
  return [low - margin, high + margin];
}

function drawCurve(svg, chart, curve, index) {
  const { width, height } = svg.getBoundingClientRect();
  const [first, last] = extent(chart.places);
  const [low, high] = limitsFor(chart, curve.unit);
  const [right, floor] = [width - PLOT.right, height - PLOT.bottom];
  const x = (place) => PLOT.left + ((right - PLOT.left) * (place - first)) / (last - first || 1);
  const y = (value) => floor - ((floor - PLOT.top) * (value - low)) / (high - low);

  for (const value of ticks(low, high, 5, 0.1)) {
    addShape(svg, "path", { class: "rule", d: `M${PLOT.left} ${y(value)}H${right}` });
    addShape(svg, "text", { x: PLOT.left - 7, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  for (const place of ticks(first, last, width / 40, 1)) {
    addShape(svg, "text", { x: x(place), y: height - 3, "text-anchor": "middle" }, place);
  }
  const points = curve.values.map((value, at) => ({
    cx: x(chart.places[at]),
    cy: y(value),
    current: chart.images[at] === index,
    reliable: chart.reliable[at],
  }));
  const own = points.filter((point) => point.current);
  const others = points.filter((point) => !point.current);
  if (others.length) {
    for (const { cx } of own) addShape(svg, "path", { class: "marker", d: `M${cx} ${PLOT.top}V${floor}` });
  }
  const line =
    curve.echoValues?.map((value, at) => `${x(chart.echoPlaces[at])},${y(value)}`) ??
    points.filter((point) => point.reliable).map(({ cx, cy }) => `${cx},${cy}`);
  addShape(svg, "polyline", { points: line.join(" ") });
  for (const { cx, cy, current, reliable } of [...others, ...own]) {
    const kind = `${current ? "current" : ""} ${reliable ? "" : "unsure"}`;
    addShape(svg, "circle", { class: kind, cx, cy, r: current ? 3.5 : reliable ? 1 : 2.2 });
  }

  const [least, most] = extent(curve.values).map((value) => +value.toFixed(1));
  const unsure = points.filter((point) => !point.reliable).length;
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", `${curve.name}: from ${least} to ${most} ${curve.unit}; ${unsure} of ${points.length} unsure`);
}

// `index` is the image whose trains are marked.
function drawChart(holder, chart, index) {
  const plots = [];
  const columns = ["mm", "deg"].map((unit) => {
    const figures = chart.curves.filter((curve) => curve.unit === unit).map((curve) => {
      const figure = html("figure", "");
      figure.innerHTML = "<svg></svg>";
      plots.push([figure.firstChild, curve]);
      const sense = html("span", "quiet", curve.positive && ` + ${curve.positive}`);
      figure.prepend(html("figcaption", "", `${curve.name}, ${unit}`, sense));
      return figure;
    });
    return html("div", "", ...figures, html("p", "quiet", chart.axis));
  });
  holder.replaceChildren(...columns);
  for (const [svg, curve] of plots) drawCurve(svg, chart, curve, index); // only now do they have a size
}
