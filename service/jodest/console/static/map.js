// A radar's answer from above: the whole scene, and a close-up of the posterior.

import { axes, chart, extent, legend, line, MARGIN, marker, padded, roomFor, roundTicks } from "./chart.js";
import { html, svg } from "./dom.js";
import { lengthUnit } from "./format.js";

// A two-dimensional Gaussian holds 95% of its mass within this many standard deviations.
const SIGMAS = Math.sqrt(-2 * Math.log(0.05));
const CIRCLE = Array.from({ length: 97 }, (_, step) => [
  Math.cos((step * Math.PI) / 48),
  Math.sin((step * Math.PI) / 48),
]);

/** The unit circle through the covariance's Cholesky factor. */
function ellipse({ position_m: [x, y], covariance_m2: [[xx, xy], [, yy]] }) {
  const a = Math.sqrt(xx);
  const b = a ? xy / a : 0;
  const c = Math.sqrt(Math.max(yy - b * b, 0));
  return CIRCLE.map(([u, v]) => [x + SIGMAS * a * u, y + SIGMAS * (b * u + c * v)]);
}

function outline({ kind, center_m, radius_m, min_m, max_m }) {
  if (kind === "disc")
    return CIRCLE.map(([u, v]) => [center_m[0] + radius_m * u, center_m[1] + radius_m * v]);
  return [min_m, [max_m[0], min_m[1]], max_m, [min_m[0], max_m[1]], min_m];
}

/** `x_m` and `y_m` give the outer edges, and rows run along y. A square root keeps faint modes visible. */
function cells({ x_m, y_m, probability }) {
  const peak = Math.max(...probability.flat());
  const edge = (ends, index, count) => ends[0] + ((ends.at(-1) - ends[0]) * index) / count;
  const cell = (mass, column, row) => ({
    shade: Math.sqrt(mass / peak),
    from: [edge(x_m, column, probability[0].length), edge(y_m, row, probability.length)],
    to: [edge(x_m, column + 1, probability[0].length), edge(y_m, row + 1, probability.length)],
  });
  return probability
    .flatMap((masses, row) => masses.map((mass, column) => cell(mass, column, row)))
    .filter(({ shade }) => shade > 0.02);
}

/** Axes that hold `points`, with a metre as long across as up. */
function view(points, width, height, left) {
  const pixels = [width - left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const ranges = [0, 1].map((axis) => padded(extent(points.map((point) => point[axis])), 0.07));
  const metresPerPixel = Math.max(...ranges.map(([low, high], axis) => (high - low) / pixels[axis]));
  const [unit, size] = lengthUnit(metresPerPixel * 1000);
  const [x, y] = ranges.map(([low, high], axis) => {
    const range = [-1, 1].map((side) => (low + high + side * metresPerPixel * pixels[axis]) / 2);
    return { range, ticks: roundTicks(range, pixels[axis] / 75, size), title: `${"xy"[axis]} (${unit})` };
  });
  return { width, height, left, x, y };
}

function panel(caption, points, draw) {
  const picture = chart((width) => {
    const height = Math.min(width * 0.9, 370);
    const left = roomFor(view(points, width, height, MARGIN.left).y.ticks);
    return axes({ ...view(points, width, height, left), description: caption }, draw);
  });
  return html("figure", {}, html("figcaption", {}, caption), picture);
}

export function mapPicture({ transmitters_m, receivers_m, region }, { estimate, posterior }, truth) {
  const border = outline(region);
  const oval = estimate ? ellipse(estimate) : [];
  const mass = estimate && posterior ? cells(posterior) : [];
  const draw = (px, py) => {
    const at = ([x, y]) => [px(x), py(y)];
    const square = ({ shade, from, to }) =>
      svg("path", {
        class: "mass",
        "fill-opacity": 0.8 * shade,
        d: `M${at(from)}H${px(to[0])}V${py(to[1])}H${px(from[0])}z`,
      });
    return [
      svg("path", { class: "region", d: line(border.map(at)) }),
      svg("g", {}, mass.map(square)),
      transmitters_m.map((site) => marker("transmitter", "triangle", ...at(site))),
      receivers_m.map((site) => marker("receiver", "square", ...at(site))),
      estimate && svg("path", { class: "ellipse", d: line(oval.map(at)) }),
      truth && marker("truth", "cross", ...at(truth.position_m)),
      estimate && marker("estimate", "dot", ...at(estimate.position_m)),
    ];
  };
  const bulk = mass.filter(({ shade }) => shade > 0.15).flatMap(({ from, to }) => [from, to]);
  const near = [...oval, ...bulk, ...(truth ? [truth.position_m] : [])];
  return [
    html(
      "div",
      { class: "halves" },
      panel("The whole scene, from above", [...border, ...oval, ...transmitters_m, ...receivers_m], draw),
      estimate && panel("Close-up of the estimate", near, draw),
    ),
    legend(
      ["transmitter", "triangle", "Transmitter"],
      ["receiver", "square", "Receiver"],
      ["region", "block", "Region searched"],
      mass.length && ["mass", "block", "Posterior"],
      estimate && ["estimate", "dot", "Estimate"],
      estimate && ["ellipse", "oval", "95% ellipse"],
      truth && ["truth", "cross", "True position"],
    ),
  ];
}
