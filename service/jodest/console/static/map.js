// A radar's scene from above: its answers, and the error to expect of a definition.

import {
  axes,
  chart,
  extent,
  figure,
  legend,
  line,
  MARGIN,
  marker,
  padded,
  raster,
  roomFor,
  roundTicks,
} from "./chart.js";
import { html, svg } from "./dom.js";
import { detections, length, lengthUnit, number } from "./format.js";

// A Gaussian holds 95% of its mass within this many standard deviations, in two dimensions and in one.
const SIGMAS = Math.sqrt(-2 * Math.log(0.05));
const SIGMAS_ON_A_LINE = 1.96;
const CIRCLE = Array.from({ length: 97 }, (_, step) => [
  Math.cos((step * Math.PI) / 48),
  Math.sin((step * Math.PI) / 48),
]);
const LONGEST_ARROW_PX = 44;
// Half the height of whatever has no extent in y, as in a scene on a line.
const BAND_PX = 22;

const flat = ([x, y = 0]) => [x, y];
const isOnALine = ({ center_m, min_m }) => (center_m ?? min_m).length === 1;

/** The unit circle through the covariance's Cholesky factor. */
function ellipse({ position_m: [x, y], covariance_m2: [[xx, xy], [, yy] = []] }) {
  const a = Math.sqrt(xx);
  if (y === undefined) return [-1, 1].map((side) => [x + side * SIGMAS_ON_A_LINE * a, 0]);
  const b = a ? xy / a : 0;
  const c = Math.sqrt(Math.max(yy - b * b, 0));
  return CIRCLE.map(([u, v]) => [x + SIGMAS * a * u, y + SIGMAS * (b * u + c * v)]);
}

function outline(region) {
  const { kind, center_m, radius_m, min_m, max_m } = region;
  if (kind === "disc") {
    const [x, y] = flat(center_m);
    return CIRCLE.map(([u, v]) => [x + radius_m * u, isOnALine(region) ? 0 : y + radius_m * v]);
  }
  const [low, high] = [flat(min_m), flat(max_m)];
  return [low, [high[0], low[1]], high, [low[0], high[1]], low];
}

/** The cells of a table whose rows run along y. `x_m` and `y_m` give its outer edges. */
function cells({ x_m, y_m }, rows, shadeOf) {
  const edge = (ends, index, count) => ends[0] + ((ends.at(-1) - ends[0]) * index) / count;
  const corner = (column, row) => [edge(x_m, column, rows[0].length), edge(y_m, row, rows.length)];
  return rows.flatMap((values, row) =>
    values.flatMap((value, column) =>
      value == null
        ? []
        : { value, shade: shadeOf(value), from: corner(column, row), to: corner(column + 1, row + 1) },
    ),
  );
}

/** A square root keeps faint modes visible. */
function posteriorCells(posterior) {
  const peak = extent(posterior.probability.flat())[1];
  return cells(posterior, posterior.probability, (mass) => Math.sqrt(mass / peak)).filter(
    ({ shade }) => shade > 0.02,
  );
}

function square(style, { shade, from, to }, px, py, ...children) {
  const [bottom, top] = from[1] === to[1] ? [py(0) + BAND_PX, py(0) - BAND_PX] : [py(from[1]), py(to[1])];
  const d = `M${px(from[0])},${bottom}H${px(to[0])}V${top}H${px(from[0])}z`;
  return svg("path", { class: style, "fill-opacity": 0.8 * shade, d }, children);
}

/** Axes that hold `points`, with a metre as long across as up. */
function view(points, width, height, left) {
  const pixels = [width - left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const ranges = [0, 1].map((axis) => extent(points.map((point) => flat(point)[axis])));
  const metresPerPixel =
    Math.max(...ranges.map(([low, high], axis) => (1.14 * (high - low)) / pixels[axis])) || 1;
  const [unit, size] = lengthUnit(metresPerPixel * 1000);
  const [x, y] = ranges.map(([low, high], axis) => {
    const range = [-1, 1].map((side) => (low + high + side * metresPerPixel * pixels[axis]) / 2);
    return { range, ticks: roundTicks(range, pixels[axis] / 75, size), title: `${"xy"[axis]} (${unit})` };
  });
  return { width, height, left, x, y };
}

/** The region, then `under`, the sites, and `over`; both are functions of the axes' scales. */
function panel(caption, { transmitters_m, receivers_m, region }, points, under, over = () => null) {
  const draw = (px, py) => {
    const at = (point) => [px(flat(point)[0]), py(flat(point)[1])];
    const border = outline(region);
    const [from, to] = extent(border.map(([x]) => px(x)));
    const band = `M${from},${py(0) - BAND_PX}H${to}v${2 * BAND_PX}H${from}z`;
    return [
      svg("path", { class: "region", d: isOnALine(region) ? band : line(border.map(at)) }),
      svg("g", {}, under(px, py)),
      receivers_m.map((site) => marker("receiver", "square", ...at(site))),
      transmitters_m.map((site) => marker("transmitter", "triangle", ...at(site))),
      over(at),
    ];
  };
  const picture = chart((width) => {
    if (isOnALine(region)) {
      const frame = view(points, width, 170, MARGIN.right);
      return axes({ ...frame, y: { ...frame.y, ticks: [], title: "" }, description: caption }, draw);
    }
    const height = Math.min(width * 0.9, 370);
    const left = roomFor(view(points, width, height, MARGIN.left).y.ticks);
    return axes({ ...view(points, width, height, left), description: caption }, draw);
  });
  return figure(caption, picture);
}

const wholeScene = ({ transmitters_m, receivers_m, region }) => [
  ...outline(region),
  ...transmitters_m,
  ...receivers_m,
];

const SCENE_LEGEND = [
  ["transmitter", "triangle", "Transmitter"],
  ["receiver", "square", "Receiver"],
  ["region", "block", "Region searched"],
];

function arrow([x, y], [east, north = 0], pixelsPerSpeed) {
  const size = Math.hypot(east, north) * pixelsPerSpeed;
  const transform = `translate(${x},${y}) rotate(${(-180 / Math.PI) * Math.atan2(north, east)})`;
  return svg("path", { class: "velocity", transform, d: `M0,0H${size}m-6,-4l6,4l-6,4` });
}

function rangeDoppler({ path, range_m, range_rate_m_s, power_db }) {
  // The ends given are the centres of the outer cells.
  const edges = (ends, count) => padded(ends, 0.5 / Math.max(count - 1, 1));
  const [ranges, rates] = [edges(range_m, power_db[0].length), edges(range_rate_m_s, power_db.length)];
  const [unit, size] = lengthUnit(extent(range_m.map(Math.abs))[1] / 4);
  const peak = Math.max(extent(power_db.flat())[1], 1);
  const caption = `Range–Doppler map, transmitter ${path[0]} to receiver ${path[1]}: 0 to ${number(peak, 2)} dB over the noise`;
  const picture = chart((width) => {
    const x = {
      range: ranges,
      ticks: roundTicks(ranges, width / 90, size),
      title: `Bistatic range (${unit})`,
    };
    const y = { range: rates, ticks: roundTicks(rates, 5), title: "Range rate (m/s)" };
    return axes({ width, height: 260, x, y, description: caption }, (px, py) =>
      raster(power_db, (level) => level / peak, ranges.map(px), rates.map(py)),
    );
  });
  return figure(caption, picture);
}

/** `truths` are a simulation's targets. `earlier` holds the results before this one in a recording. */
export function mapPicture(scene, result, truths, earlier) {
  const { estimate, posterior } = result;
  const targets = detections(result);
  const trail = (earlier ?? []).flatMap(detections);
  const mass = estimate && posterior ? posteriorCells(posterior) : [];
  const speeds = targets.map((target) => Math.hypot(...(target.estimate.velocity_m_s ?? [])));
  const pixelsPerSpeed = LONGEST_ARROW_PX / Math.max(...speeds);

  const under = (px, py) => mass.map((cell) => square("mass", cell, px, py));
  const target = (at, { decision, estimate }, index) => {
    const [x, y] = at(estimate.position_m);
    return svg(
      "g",
      { class: decision },
      svg("path", { class: "ellipse", d: line(ellipse(estimate).map(at)) }),
      speeds[index] > 0 && arrow([x, y], estimate.velocity_m_s, pixelsPerSpeed),
      marker("estimate", "dot", x, y),
      targets.length > 1 && svg("text", { class: "rank", x: x + 8, y: y + 15 }, String(index + 1)),
    );
  };
  const over = (at) => [
    trail.map(({ decision, estimate }) => marker(`trail ${decision}`, "speck", ...at(estimate.position_m))),
    truths.map((truth) => marker("truth", "cross", ...at(truth.position_m))),
    targets.map((found, index) => target(at, found, index)),
  ];

  const closeUp = () => {
    const bulk = mass.filter(({ shade }) => shade > 0.15).flatMap(({ from, to }) => [from, to]);
    const near = [...ellipse(estimate), ...bulk, ...(truths.length === 1 ? [truths[0].position_m] : [])];
    return panel(
      `Close-up of the ${targets.length > 1 ? "strongest" : "estimate"}`,
      scene,
      near,
      under,
      over,
    );
  };
  const has = (decision) => targets.some((found) => found.decision === decision);
  // A recording is shown closer, so that its ellipses and trails can be told apart.
  const [whole, inView] = earlier
    ? ["The region", outline(scene.region)]
    : ["The whole scene", wholeScene(scene)];
  return [
    html(
      "div",
      { class: "halves" },
      panel(`${whole}, ${isOnALine(scene.region) ? "on a line" : "from above"}`, scene, inView, under, over),
      // An empty half keeps the scene still while a recording plays.
      estimate ? closeUp() : earlier && html("div"),
    ),
    legend(
      ...SCENE_LEGEND,
      mass.length && ["mass", "block", "Posterior"],
      has("H1r") && ["estimate", "dot", "Estimate (H1r)"],
      has("H1u") && ["estimate H1u", "dot", "Doubtful estimate (H1u)"],
      estimate && ["ellipse", "oval", isOnALine(scene.region) ? "95% interval" : "95% ellipse"],
      speeds.some(Boolean) && ["velocity", "arrow", "Velocity"],
      earlier && ["trail", "speck", "Earlier frames"],
      truths.length && ["truth", "cross", "True position"],
    ),
    posterior?.range_doppler && rangeDoppler(posterior.range_doppler),
  ];
}

/** A definition's sites and region, shaded by the logarithm of the error to expect. */
export function previewPicture(preview) {
  const rows = preview.error_map?.rms_error_m ?? [];
  const errors = rows.flat().filter((error) => error > 0);
  const [best, worst] = extent(errors);
  // The floor keeps the best cells visible, and an even error from being shown as a contrast.
  const shadeOf = (error) =>
    0.12 + (0.88 * Math.log(error / best)) / Math.max(Math.log(worst / best), Math.LN2);
  const shaded = errors.length ? cells(preview.error_map, rows, shadeOf) : [];
  const under = (px, py) =>
    shaded.map((cell) => square("error", cell, px, py, svg("title", {}, length(cell.value))));
  const caption = errors.length
    ? `The RMS error to expect is ${length(best)} where the map is lightest and ${length(worst)} where it is darkest.`
    : "The sites and the region";
  return [panel(caption, preview, wholeScene(preview), under), legend(...SCENE_LEGEND)];
}
