// A series with its change and interval, over the posterior of the change's place.

import { axes, chart, extent, legend, padded, roomFor, roundTicks } from "./chart.js";
import { html, svg } from "./dom.js";
import { percent, timestamp } from "./format.js";

/** One stroke through each bin's least and greatest value, lifted at gaps. */
function trace({ index, low, high }, px, py) {
  const bin = (start, at) =>
    low[at] == null ? "" : `${low[at - 1] == null ? "M" : "L"}${px(start)},${py(low[at])}V${py(high[at])}`;
  return index.map(bin).join("");
}

function timeAxis({ length, index, timestamps }, width) {
  const range = [-0.5, length - 0.5];
  if (!timestamps) {
    const ticks = roundTicks(range, width / 110).filter(([value]) => Number.isInteger(value));
    return { range, ticks, title: "Index" };
  }
  const labels = timestamps.map((time) => timestamp(time).slice(0, 25));
  const room = 50 + 8 * Math.max(...labels.map((label) => label.length));
  const bins = roundTicks([0, index.length - 1], width / room - 1).filter(([bin]) => Number.isInteger(bin));
  return { range, ticks: bins.map(([bin]) => [index[bin], labels[bin]]), title: "" };
}

export function seriesPicture({ estimate, posterior: { series, tau, probability } }, truth) {
  const values = padded(extent([...series.low, ...series.high].filter((value) => value != null)), 0.08);
  const chances = [0, 1.1 * Math.max(...probability)];
  const [valueAxis, chanceAxis] = [
    { range: values, ticks: roundTicks(values, 5), title: "Value" },
    {
      range: chances,
      ticks: roundTicks(chances, 2).map(([share]) => [share, percent(share)]),
      title: "Probability",
    },
  ];
  // A change at τ lies between the values τ − 1 and τ.
  const upright = (style, x) => svg("path", { class: style, d: `M${x},0v1000` });
  const band = (style, from, to, top) =>
    svg("rect", { class: style, x: from, y: top, width: Math.max(to - from, 1), height: 1000 });

  const drawSeries = (px, py) => [
    estimate && band("interval", px(estimate.credible_interval[0] - 1), px(estimate.credible_interval[1]), 0),
    svg("path", { class: "data", d: trace(series, px, py) }),
    estimate && upright("change", px(estimate.tau - 0.5)),
    truth && upright("true-change", px(truth.tau - 0.5)),
  ];
  const drawPosterior = (px, py) =>
    tau.map((start, bin) =>
      band("mass", px(start - 1), px((tau[bin + 1] ?? series.length) - 1), py(probability[bin])),
    );

  const figure = (description, height, y, draw) => {
    const left = roomFor(valueAxis.ticks);
    const picture = chart((width) =>
      axes({ width, height, left, x: timeAxis(series, width), y, description }, draw),
    );
    return html("figure", {}, html("figcaption", {}, description), picture);
  };
  return [
    figure("The series", 290, valueAxis, drawSeries),
    estimate && figure("Where the change may be", 140, chanceAxis, drawPosterior),
    estimate &&
      legend(
        ["change", "bar", "Estimated change"],
        ["interval", "block", "95% interval"],
        ["mass", "block", "Posterior"],
        truth && ["true-change", "bar", "True change"],
      ),
  ];
}
