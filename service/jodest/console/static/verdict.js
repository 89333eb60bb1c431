// One result in plain words, with its picture and the numbers behind it.

import { html, warningItems } from "./dom.js";
import { costReading, length, number, position, resolved, subject, timestamp } from "./format.js";
import { mapPicture } from "./map.js";
import { seriesPicture } from "./series.js";

function headline(detector, { decision, thresholds }) {
  const thing = subject(detector);
  if (decision === "H0") return `No ${thing} found`;
  if (thresholds.lambda == null) return `A ${thing} found`;
  const place = { target: "position", change: "place" }[thing] ?? "estimate";
  return decision === "H1r"
    ? `A ${thing}, and its ${place} is reliable`
    : `A ${thing}, but do not trust its ${place}`;
}

function where({ decision, estimate, posterior_cost, posterior }) {
  if (estimate.position_m) {
    const { latitude_deg: north, longitude_deg: east } = estimate;
    const onEarth = north == null ? "" : `: latitude ${north.toFixed(6)}°, longitude ${east.toFixed(6)}°`;
    const lead = decision === "H1r" ? "It is at" : "The best guess is";
    return `${lead} ${position(estimate.position_m, Math.sqrt(posterior_cost))}${onEarth}.`;
  }
  if (!estimate.credible_interval) return `The estimate is ${JSON.stringify(estimate)}.`;
  const {
    first_changed_index: index,
    first_changed_timestamp: time,
    credible_interval: [from, to],
  } = estimate;
  const what = estimate.change ? `The ${estimate.change.replaceAll("_", " ")} changed` : "The series changed";
  // A long series comes back in bins, whose timestamps may miss the interval's ends.
  const { index: starts = [], timestamps = [] } = posterior?.series ?? {};
  const ends = [from, to].map((end) => timestamp(timestamps[starts.indexOf(end)]));
  const span = ends.every(Boolean) ? ends.join(" to ") : `index ${from} to ${to}`;
  const place = time == null || time === index ? `index ${index}` : `${timestamp(time)}, index ${index}`;
  return `${what} at ${place}${from === to ? "" : ` (95% interval: ${span})`}.`;
}

function explanation(detector, result) {
  const { rule, alpha } = detector.calibration?.request ?? {};
  if (result.decision === "H0") {
    const reason = rule === "single_step" ? "too weak, or the estimate too vague," : "too weak";
    return `The evidence is ${reason} to call one${alpha ? ` at a false-alarm rate of ${number(alpha)}` : ""}.`;
  }
  const { name, text } = costReading(detector);
  const limit = result.thresholds.lambda;
  const side = result.decision === "H1r" ? "within" : "over";
  let judged = ". This calibration sets no limit on it";
  if (limit != null) judged = rule === "single_step" ? "" : `, ${side} the limit of ${text(limit)}`;
  return [where(result), html("br"), `${name}: ${text(result.posterior_cost)}${judged}.`];
}

export function verdict(detector, result) {
  return [
    html(
      "div",
      { class: `verdict ${result.decision}` },
      html("span", { class: "badge" }, result.decision),
      html(
        "div",
        {},
        html("h3", {}, headline(detector, result)),
        html("p", {}, explanation(detector, result)),
      ),
    ),
    html("ul", { class: "warnings" }, warningItems(result.warnings)),
  ];
}

function law(parameters) {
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

function truthFact(detector, { estimate }, truth) {
  if (truth === undefined) return null;
  if (truth === null) return ["Truth", `no ${subject(detector)}`];
  if (!truth.position_m) return ["Truth", "tau" in truth ? `index ${truth.tau}` : JSON.stringify(truth)];
  if (!estimate)
    return ["Truth", position(truth.position_m, Math.hypot(...truth.position_m) / 100), "missed"];
  const miss = Math.hypot(...truth.position_m.map((value, axis) => value - estimate.position_m[axis]));
  return ["Truth", position(truth.position_m, miss), `${length(miss)} from the estimate`];
}

function facts(detector, result, { label, truth }) {
  const { estimate, p_value, thresholds } = result;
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
    p_value != null && ["p-value", number(p_value, 2), "of such evidence by chance"],
    estimate?.before && ["Before", law(estimate.before)],
    estimate?.after && ["After", law(estimate.after)],
    truthFact(detector, result, truth),
    ["Data", label, result.frame_time != null && String(result.frame_time)],
  ];
  return html("dl", { class: "facts" }, rows.filter(Boolean).map(fact));
}

/** `source` is `{label, truth}`. The truth is null for simulated noise, and undefined for a user's file. */
export function evidence(detector, result, source) {
  const { posterior, ...reply } = result;
  const isSeries = posterior?.kind === "series" && posterior.series;
  return [
    detector.kind === "mimo_radar" && mapPicture(detector.grid, result, source.truth),
    isSeries && seriesPicture(result, source.truth),
    facts(detector, result, source),
    html(
      "details",
      {},
      html("summary", {}, "The reply as JSON"),
      html("pre", { tabindex: 0 }, JSON.stringify(reply, null, 2)),
    ),
  ];
}
