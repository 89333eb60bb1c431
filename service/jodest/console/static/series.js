// A series with every change, interval and segment, over the posterior of the strongest change's location.

import { axes, chart, extent, figure, legend, line, nearest, padded, roomFor, roundTicks } from "./chart.js";
import { svg } from "./dom.js";
import { percent, timestamp } from "./format.js";

const LONGEST_LABEL = 25;

/** One stroke through each bin's least and greatest value, lifted at gaps. */
function trace({ x, low, high }, px, py) {
  const bin = (start, at) =>
    low[at] == null ? "" : `${low[at - 1] == null ? "M" : "L"}${px(start)},${py(low[at])}V${py(high[at])}`;
  return x.map(bin).join("");
}

function timeAxis({ scale, x, timestamps }, width) {
  const range = padded(extent(x), 0.008);
  if (!timestamps) {
    const ticks = roundTicks(range, width / 110).filter(([value]) => Number.isInteger(value));
    return { range, ticks, title: "Index" };
  }
  if (scale === "number") {
    // These are often years, which take no separator.
    const ticks = roundTicks(range, width / 130).map(([value, label]) => [value, label.replaceAll(",", "")]);
    return { range, ticks, title: "" };
  }
  // Each label is a row's own timestamp, so the file's time zone and spelling are kept.
  const labels = timestamps.map((time) => timestamp(time).slice(0, LONGEST_LABEL));
  const count = Math.max(
    Math.floor(width / (50 + 8 * Math.max(...labels.map((label) => label.length)))) - 1,
    1,
  );
  const step = (range[1] - range[0]) / count;
  const wanted = Array.from({ length: count }, (_, tick) => range[0] + (tick + 0.5) * step);
  const bins = wanted
    .map((at) => nearest(x, at))
    .filter((bin, tick) => Math.abs(x[bin] - wanted[tick]) < step / 4);
  return { range, ticks: bins.map((bin) => [x[bin], labels[bin]]), title: "" };
}

export function seriesPicture({ series, probability }, truths) {
  const { changes, posterior_edges: edges } = series;
  const values = padded(extent([...series.low, ...series.high].filter((value) => value != null)), 0.08);
  const valueAxis = {
    range: values,
    ticks: roundTicks(values, 5),
    title: series.quantity.slice(0, 35) || "Value",
  };
  const upright = (style, x) => svg("path", { class: style, d: `M${x},0v1000` });
  const band = (style, from, to, top) =>
    svg("rect", { class: style, x: from, y: top, width: Math.max(to - from, 1), height: 1000 });
  const panel = (description, height, y, draw) =>
    figure(
      description,
      chart((width) =>
        axes(
          { width, height, left: roomFor(valueAxis.ticks), x: timeAxis(series, width), y, description },
          draw,
        ),
      ),
    );

  const segments = changes.flatMap((change) => change.segments);
  const drawSeries = (px, py) => [
    changes.map(({ decision, interval }) => band(`interval ${decision}`, ...interval.map(px), 0)),
    svg("path", { class: "data", d: trace(series, px, py) }),
    segments.map((ends) => svg("path", { class: "segment", d: line(ends.map(([x, y]) => [px(x), py(y)])) })),
    changes.map(({ decision, x }) => upright(`change ${decision}`, px(x))),
    // A change at τ lies between the values τ − 1 and τ.
    truths.map(({ tau }) => upright("true-change", px(tau - 0.5))),
  ];
  const posteriorPanel = () => {
    const range = [0, 1.1 * extent(probability)[1]];
    const ticks = roundTicks(range, 2).map(([share]) => [share, percent(share)]);
    const title = `Where the ${changes.length > 1 ? "strongest " : ""}change may be`;
    return panel(title, 140, { range, ticks, title: "Probability" }, (px, py) =>
      probability.map((mass, bin) => band("mass", px(edges[bin]), px(edges[bin + 1]), py(mass))),
    );
  };
  const has = (decision) => changes.some((change) => change.decision === decision);
  return [
    panel("The series", 290, valueAxis, drawSeries),
    changes.length && edges && posteriorPanel(),
    legend(
      has("H1r") && ["change", "bar", "Change (H1r)"],
      has("H1u") && ["change H1u", "bar", "Change with a doubtful location (H1u)"],
      changes.length && ["interval", "block", "95% interval"],
      segments.length && ["segment", "dash", "Fitted segment"],
      changes.length && edges && ["mass", "block", "Posterior"],
      truths.length && ["true-change", "bar", "True change"],
    ),
  ];
}
