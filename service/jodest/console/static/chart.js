// Axes, legends and resizing, for every picture.

import { html, show, svg } from "./dom.js";
import { resolved } from "./format.js";

export const MARGIN = { left: 66, right: 14, top: 8, bottom: 40 };
let clipCount = 0;

export const extent = (values) =>
  values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

/** The index of the value that is closest to `target`. */
export const nearest = (values, target) =>
  values.reduce(
    (best, value, index) => (Math.abs(value - target) < Math.abs(values[best] - target) ? index : best),
    0,
  );

export function padded([low, high], share) {
  const pad = (high - low) * share || Math.abs(low) * 0.1 || 1;
  return [low - pad, high + pad];
}

/** About `count` round values between the ends, each with its label. */
export function roundTicks([low, high], count, unit = 1) {
  const rough = (high - low) / unit / Math.max(count, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const first = Math.ceil(low / unit / step);
  return Array.from({ length: Math.floor(high / unit / step) - first + 1 }, (_, index) => {
    const value = (first + index) * step;
    return [value * unit, resolved(value, step)];
  });
}

export const line = (points) => points.map(([x, y], index) => `${index ? "L" : "M"}${x},${y}`).join("");

/** Axes around whatever `draw(px, py)` returns. `x` and `y` are `{range, ticks, title}`. */
export function axes({ width, height, x, y, description, left = MARGIN.left }, draw) {
  const [right, top, bottom] = [width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const scale =
    ([low, high], from, to) =>
    (value) =>
      from + ((value - low) / (high - low)) * (to - from);
  const [px, py] = [scale(x.range, left, right), scale(y.range, bottom, top)];
  const box = { x: left, y: top, width: right - left, height: bottom - top };
  const text = (x, y, content, more) => svg("text", { x, y, "text-anchor": "middle", ...more }, content);
  const clip = `clip-${clipCount++}`;
  return svg(
    "svg",
    { width, height, role: "img", "aria-label": description },
    svg("clipPath", { id: clip }, svg("rect", box)),
    x.ticks.map(([value, label]) => [
      svg("path", { class: "grid", d: `M${px(value)},${top}V${bottom}` }),
      px(value) + 3.5 * label.length < width && text(px(value), bottom + 16, label),
    ]),
    y.ticks.map(([value, label]) => [
      svg("path", { class: "grid", d: `M${left},${py(value)}H${right}` }),
      text(left - 6, py(value) + 4, label, { "text-anchor": "end" }),
    ]),
    text((left + right) / 2, height - 6, x.title),
    text(-(top + bottom) / 2, 12, y.title, { transform: "rotate(-90)" }),
    svg("g", { "clip-path": `url(#${clip})` }, draw(px, py)),
    svg("rect", { class: "frame", ...box }),
  );
}

/** The left margin that leaves room for these labels. */
export const roomFor = (ticks) => Math.max(MARGIN.left, ...ticks.map(([, label]) => 28 + 7.5 * label.length));

/** An element drawn at its real width, so that text keeps its size on any screen. */
export function chart(draw) {
  const element = html("div", { class: "chart" });
  let width = 0;
  element.redraw = () => (width = element.clientWidth) && show(element, draw(width));
  const observer = new ResizeObserver(() => {
    if (!element.isConnected) return observer.disconnect();
    if (element.clientWidth !== width) requestAnimationFrame(element.redraw);
  });
  observer.observe(element);
  return element;
}

/** Draws new charts before the browser next paints, so that one picture replaces another without a flicker. */
export function drawCharts(container) {
  for (const element of container.querySelectorAll(".chart")) element.redraw();
}

export const figure = (caption, picture) => html("figure", {}, html("figcaption", {}, caption), picture);

/** A table as an image between these pixels, its first row at the bottom. `shadeOf` gives 0 to 1. */
export function raster(rows, shadeOf, [left, right], [bottom, top]) {
  const canvas = html("canvas", { width: rows[0].length, height: rows.length });
  const context = canvas.getContext("2d");
  context.fillStyle = getComputedStyle(document.querySelector("a")).color; // The theme's accent.
  rows.forEach((values, row) =>
    values.forEach((value, column) => {
      context.globalAlpha = Math.min(Math.max(shadeOf(value), 0), 1);
      context.fillRect(column, rows.length - 1 - row, 1, 1);
    }),
  );
  const box = { x: left, y: top, width: right - left, height: bottom - top };
  return svg("image", { class: "raster", href: canvas.toDataURL(), preserveAspectRatio: "none", ...box });
}

const SHAPES = {
  triangle: "m0,-6l6,11h-12z",
  square: "m-6,-6h12v12h-12z",
  block: "m-8,-6h16v12h-16z",
  diamond: "m0,-6l6,6l-6,6l-6,-6z",
  dot: "m-5,0a5,5 0 1 0 10,0a5,5 0 1 0 -10,0",
  speck: "m-2.5,0a2.5,2.5 0 1 0 5,0a2.5,2.5 0 1 0 -5,0",
  ring: "m-7,0a7,7 0 1 0 14,0a7,7 0 1 0 -14,0",
  oval: "m-8,0a8,5 0 1 0 16,0a8,5 0 1 0 -16,0",
  cross: "m-6,-6l12,12m0,-12l-12,12",
  dash: "m-9,0h18",
  arrow: "m-9,0h18m-6,-4l6,4l-6,4",
  bar: "m0,-8v16",
};

export const marker = (style, shape, x, y) => svg("path", { class: style, d: `M${x},${y}${SHAPES[shape]}` });

/** Each entry is `[style, shape, text]`. */
export function legend(...entries) {
  const icon = (style, shape) =>
    svg("svg", { width: 20, height: 18, "aria-hidden": true }, marker(style, shape, 10, 9));
  const item = ([style, shape, text]) => html("li", {}, icon(style, shape), text);
  return html("ul", { class: "legend", "aria-label": "Legend" }, entries.filter(Boolean).map(item));
}
