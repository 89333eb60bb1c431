// One result in plain words, with its picture and the numbers behind it.

import { html, warningItems } from "./dom.js";
import { detections, length, number, position, resolved, subject } from "./format.js";
import { mapPicture } from "./map.js";
import { seriesPicture } from "./series.js";

const LISTED_PATHS = 6;

/** The service words the verdict: the first line of its summary is the headline. */
export function verdict({ decision, summary, warnings }) {
  const [headline, ...reasons] = summary.split("\n");
  return [
    html(
      "div",
      { class: `verdict ${decision}` },
      html("span", { class: "badge" }, decision),
      html(
        "div",
        {},
        html("h3", {}, headline),
        reasons.map((reason) => html("p", {}, reason)),
      ),
    ),
    html("ul", { class: "warnings" }, warningItems(warnings)),
  ];
}

function parameterText(parameters) {
  // A mean of a billion may have moved by one.
  const text = (value, name) =>
    name === "mean" && parameters.std > 0 ? resolved(value, parameters.std / 100) : number(value);
  const entry = ([name, value]) =>
    `${name}\u00a0${[value]
      .flat()
      .map((part) => text(part, name))
      .join(" / ")}`;
  return Object.entries(parameters).map(entry).join(", ");
}

function truthFact(detector, result, truths) {
  if (!truths) return null;
  if (!truths.length) return ["Truth", `no ${subject(detector)}`];
  const [{ position_m: first, tau }] = truths;
  if (tau !== undefined) return ["Truth", `index ${truths.map((truth) => truth.tau).join(", ")}`];
  if (!first) return ["Truth", JSON.stringify(truths.length > 1 ? truths : truths[0])];
  const distance = (a, b) => Math.hypot(...a.map((value, axis) => value - b[axis]));
  const misses = truths.map(({ position_m }) =>
    Math.min(...detections(result).map(({ estimate }) => distance(position_m, estimate.position_m))),
  );
  const note = result.estimate ? `${misses.map(length).join(", ")} from the nearest estimate` : "missed";
  if (truths.length > 1) return ["Truth", `${truths.length} targets`, note];
  return ["Truth", position(first, result.estimate ? misses[0] : Math.hypot(...first) / 100), note];
}

function facts(detector, result, { label, truths }) {
  const { estimate, p_value, p_value_is_bound, thresholds } = result;
  const comparable =
    thresholds.log_gamma != null && (detector.calibration?.request.rule ?? "two_step") === "two_step";
  const fact = ([name, value, note]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value, note && html("small", {}, note)));
  const rows = [
    [
      "Evidence, log L",
      number(result.log_likelihood_ratio, 4),
      comparable && `the threshold is ${number(thresholds.log_gamma)}`,
    ],
    p_value != null && [
      "p-value",
      `${p_value_is_bound ? "≤\u00a0" : ""}${number(p_value, 2)}`,
      "the chance of such evidence under H0",
    ],
    estimate?.before && ["Before", parameterText(estimate.before)],
    estimate?.after && ["After", parameterText(estimate.after)],
    estimate?.range_rates_m_s && [
      "Range rates",
      `${estimate.range_rates_m_s
        .slice(0, LISTED_PATHS)
        .map((rate) => number(rate))
        .join(", ")} m/s`,
      estimate.range_rates_m_s.length > LISTED_PATHS
        ? `of the first ${LISTED_PATHS} paths`
        : "one for each path",
    ],
    truthFact(detector, result, truths),
    ["Data", label, result.frame_time != null && String(result.frame_time)],
  ];
  return html("dl", { class: "facts" }, rows.filter(Boolean).map(fact));
}

/** `source` is `{label, truths}`, with no truths for a user's file. `earlier` is a recording's past. */
export function evidence(detector, result, source, earlier) {
  const { posterior, ...reply } = result;
  const isSeries = posterior?.kind === "series" && posterior.series;
  return [
    detector.kind === "mimo_radar" && mapPicture(detector.grid, result, source.truths ?? [], earlier),
    isSeries && seriesPicture(posterior, source.truths ?? []),
    facts(detector, result, source),
    html(
      "details",
      {},
      html("summary", {}, "The reply as JSON"),
      html("pre", { tabindex: 0 }, JSON.stringify(reply, null, 2)),
    ),
  ];
}
