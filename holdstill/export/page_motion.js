// The plots of motion: the displacement, and then shifts in one column and rotations in another.

const LEAST_SPAN = 1; // mm or deg, so that the jitter of a still head is not drawn as motion
const PLOT = { left: 32, right: 8, top: 6, bottom: 20 };
const HEIGHTS = { displacement: 130, curve: 84 };

// The namespace is the parent's, so that the page holds no address at all.
function addShape(parent, tag, attributes, text = "") {
  const shape = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return parent.appendChild(shape);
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

// Such as "12.3 s", or "train 7" without times.
function when(chart, at) {
  return chart.timed ? `${chart.places[at].toFixed(1)} s` : `train ${chart.places[at]}`;
}

// Gives the functions from a place and a value to the screen.
function drawAxes(svg, chart, [low, high], width, height) {
  const [first, last] = extent(chart.places);
  const [right, floor] = [width - PLOT.right, height - PLOT.bottom];
  const x = (place) => PLOT.left + ((right - PLOT.left) * (place - first)) / (last - first || 1);
  const y = (value) => floor - ((floor - PLOT.top) * (value - low)) / (high - low);
  for (const value of ticks(low, high, 5, 0.1)) {
    addShape(svg, "path", { class: "rule", d: `M${PLOT.left} ${y(value)}H${right}` });
    addShape(svg, "text", { x: PLOT.left - 7, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  addShape(svg, "path", { class: "axis", d: `M${PLOT.left} ${floor}H${right}` });
  for (const place of ticks(first, last, width / 40, chart.timed ? 0.1 : 1)) {
    addShape(svg, "path", { class: "axis tick", d: `M${x(place)} ${floor}v5` });
    addShape(svg, "text", { x: x(place), y: height - 3, "text-anchor": "middle" }, place);
  }
  return [x, y];
}

// A figure whose `mark` takes the index of the image in view. A click gives `jump` the index of a train's image.
function plot(chart, curve, sense, limits, [width, height], jump) {
  const figure = html("figure", "");
  figure.innerHTML = "<svg></svg>";
  const svg = figure.firstChild;
  const readout = html("span", "readout");
  figure.prepend(html("figcaption", "", `${curve.name}, ${curve.unit}`, html("span", "quiet", sense)), readout);
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  const [x, y] = drawAxes(svg, chart, limits, width, height);
  const points = curve.values.map((value, at) => ({ cx: x(chart.places[at]), cy: y(value), at }));
  const upright = (cx) => `M${cx} ${PLOT.top}V${height - PLOT.bottom}`;
  const dot = (parent, { cx, cy, at }, current) => {
    const kind = `${current ? "current" : ""} ${chart.reliable[at] ? "" : "unsure"}`;
    addShape(parent, "circle", { class: kind, cx, cy, r: current ? 3.5 : chart.reliable[at] ? 1 : 2.2 });
  };

  if (chart.moment !== null) addShape(svg, "path", { class: "moment", d: upright(points[chart.moment].cx) });
  const line =
    curve.echoValues?.map((value, at) => `${x(chart.echoPlaces[at])},${y(value)}`) ??
    points.filter(({ at }) => chart.reliable[at]).map(({ cx, cy }) => `${cx},${cy}`);
  addShape(svg, "polyline", { points: line.join(" ") });
  for (const point of points) dot(svg, point, false);
  const marks = addShape(svg, "g", {});
  figure.mark = (index) => {
    marks.replaceChildren();
    for (const point of points.filter(({ at }) => chart.images[at] === index)) dot(marks, point, true);
  };

  const cursor = addShape(svg, "path", { class: "cursor" });
  const pointAt = ({ clientX, clientY }) => {
    const pointer = new DOMPoint(clientX, clientY).matrixTransform(svg.getScreenCTM().inverse());
    // Time decides, and height only among trains that are a pixel or two apart.
    const away = ({ cx, cy }) => Math.abs(cx - pointer.x) + Math.min(Math.abs(cy - pointer.y) / 4, 2);
    const { cx, at } = points.reduce((best, point) => (away(point) < away(best) ? point : best));
    cursor.setAttribute("d", upright(cx));
    const value = `${(+curve.values[at].toFixed(1)).toFixed(1)} ${curve.unit}`;
    readout.textContent = `Slice ${sliceAt(chart.images[at]).number}, shot ${chart.shots[at]}, ${when(chart, at)}: ${value}`;
    return chart.images[at];
  };
  svg.addEventListener("pointermove", pointAt);
  svg.addEventListener("click", (event) => jump(pointAt(event)));
  svg.addEventListener("pointerleave", () => {
    cursor.removeAttribute("d");
    readout.textContent = "";
  });

  const [least, most] = extent(curve.values).map((value) => +value.toFixed(1));
  svg.setAttribute("role", "img");
  svg.setAttribute("aria-label", `${curve.name}: from ${least} to ${most} ${curve.unit}`);
  return figure;
}

function displacementPlot(chart, width, jump) {
  const limits = [0, Math.max(LEAST_SPAN, 1.08 * extent(chart.displacement.values)[1])];
  const sense = ` from the pose at ${when(chart, chart.zero)}`;
  const figure = plot(chart, chart.displacement, sense, limits, [width, HEIGHTS.displacement], jump);
  const moment = chart.moment === null ? "" : `. Dashed: the verdict's moment, ${when(chart, chart.moment)}`;
  figure.append(html("p", "quiet", chart.axis + moment));
  return figure;
}

function drawCurves(holder, chart, jump) {
  const units = ["mm", "deg"];
  holder.replaceChildren(...units.map(() => html("div", "")));
  units.forEach((unit, number) => {
    const column = holder.children[number];
    const size = [column.clientWidth, HEIGHTS.curve];
    const figures = chart.curves.filter((curve) => curve.unit === unit).map((curve) =>
      plot(chart, curve, curve.positive && ` + ${curve.positive}`, limitsFor(chart, unit), size, jump));
    column.append(...figures, html("p", "quiet", chart.axis));
  });
}
