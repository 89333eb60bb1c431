// The trade-off curve: how much better the trusted estimates get as fewer are trusted.

import { axes, chart, extent, legend, line, marker, nearest, padded, roomFor, roundTicks } from "./chart.js";
import { html, svg } from "./dom.js";
import { costReading, number, percent } from "./format.js";

/** Logarithmic where RMS errors span more than a decade, as a radar's do. */
function errorAxis(errors, { name, label }, isRms) {
  const [low, high] = extent(errors);
  if (!isRms || low <= 1e-6 * high || high < 10 * low) {
    const range = [-0.05 * high, 1.1 * high || 1];
    return {
      range,
      ticks: roundTicks(range, 4).map(([value]) => [value, value ? label(value) : "0"]),
      title: name,
      place: Number,
    };
  }
  const range = padded([Math.log10(low), Math.log10(high)], 0.08);
  const ticks = [];
  for (let power = Math.floor(range[0]); power <= range[1]; power++) {
    for (const factor of high < 1000 * low ? [1, 3] : [1])
      ticks.push([power + Math.log10(factor), label(factor * 10 ** power)]);
  }
  return {
    range,
    ticks: ticks.filter(([at]) => at >= range[0] && at <= range[1]),
    title: name,
    place: Math.log10,
  };
}

/** `choose(fraction)` is called with the reliable fraction that the user settles on. */
export function tradeOff(detector, choose) {
  const { trade_off, reliable_fraction, conditional_cost, glrt, strata, size } = detector.calibration.result;
  const points = trade_off.filter((point) => point.conditional_cost != null);
  if (points.length < 2) return null;
  const reading = costReading(detector);
  const fractions = points.map((point) => point.reliable_fraction);
  const pair = (fraction, cost) => (cost == null ? null : [fraction, reading.plotted(Math.max(cost, 0))]);
  const [measured, claimed] = ["conditional_cost", "mean_posterior_cost"].map((field) =>
    points.map((point) => pair(point.reliable_fraction, point[field])),
  );
  const active = pair(reliable_fraction?.value, conditional_cost?.value);
  const baseline = pair(1, glrt?.conditional_cost?.value);
  const errors = [...measured, ...claimed, active, baseline].filter(Boolean).map(([, error]) => error);
  const y = errorAxis(errors, reading, detector.cost.kind === "squared");
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((share) => [share, percent(share)]);
  const x = { range: [0, 1.06], ticks, title: "Share of detections that are H1r" };

  const slider = html("input", {
    type: "range",
    min: 0,
    max: points.length - 1,
    "aria-label": "Operating point",
  });
  slider.value = nearest(fractions, active?.[0] ?? 1);
  let pixels = [];
  const picture = chart((width) =>
    axes(
      { width, height: 230, x, y, left: roomFor(y.ticks), description: "The trade-off curve" },
      (px, py) => {
        const at = ([fraction, error]) => [px(fraction), py(y.place(error))];
        pixels = fractions.map(px);
        return [
          svg("path", { class: "claimed", d: line(claimed.map(at)) }),
          svg("path", { class: "curve", d: line(measured.map(at)) }),
          measured.map((point) => marker("point", "speck", ...at(point))),
          baseline && marker("baseline", "diamond", ...at(baseline)),
          active && marker("active", "ring", ...at(active)),
          marker("estimate", "dot", ...at(measured[slider.value])),
        ];
      },
    ),
  );
  const caption = html("p", { id: "operating-point" });
  slider.oninput = () => {
    const { reliable_fraction: fraction, conditional_cost: cost, beta } = points[slider.value];
    caption.textContent = `Trust ${percent(fraction)} of detections (miss rate β = ${number(beta)}). ${reading.name}, for those: ${reading.text(cost)}.`;
    slider.ariaValueText = caption.textContent;
    picture.redraw();
  };
  picture.onclick = ({ clientX }) => {
    slider.value = nearest(pixels, clientX - picture.getBoundingClientRect().left);
    slider.oninput();
  };
  slider.oninput();

  return [
    html("h3", {}, `Operating point${strata.length > 1 ? `, at size ${number(size, 15)}` : ""}`),
    picture,
    legend(
      ["curve", "dash", "Measured"],
      ["claimed", "dash", "As the detector reports it"],
      active && ["active", "ring", "In use"],
      ["estimate", "dot", "Chosen"],
      baseline && ["baseline", "diamond", "Classical detector (GLRT)"],
    ),
    slider,
    caption,
    html(
      "button",
      { type: "button", onclick: () => choose(fractions[slider.value]) },
      "Use this operating point",
    ),
  ];
}
