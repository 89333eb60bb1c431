// Calibrations as tables: what the active one achieves, and the past ones.

import { nearest } from "./chart.js";
import { html, table, warningItems } from "./dom.js";
import { costReading, number, percent, RULES } from "./format.js";

export const LIMITS = {
  max_error_m: "largest error (m)",
  reliable_fraction: "reliable fraction",
  beta: "miss rate β",
  max_cost: "largest cost λ",
};

/** The name of the request's second constraint, if it has one. */
export const limitOf = (request) => Object.keys(LIMITS).find((name) => request[name] != null);

function describe(request) {
  const limit = limitOf(request);
  const parts = [RULES[request.rule ?? "two_step"], `α = ${number(request.alpha)}`];
  return [...parts, ...(limit ? [`${LIMITS[limit]} = ${number(request[limit])}`] : [])].join(", ");
}

/** What was simulated to measure the detection rate. */
function simulated({ kind, model, grid }) {
  if (kind !== "mimo_radar") return grid.simulated_changes ?? "what the detector's own model simulates";
  const snr = [model.snr_db].flat().map((level) => number(level));
  return `one target anywhere in the region, at the definition's SNR of ${snr.join(" to ")} dB per sample`;
}

/** The calibrated size that is nearest to the `length` just used, by ratio, and a sentence that says so. */
function stratumFor({ calibration: { result }, grid }, length) {
  if (result.strata.length < 2) return [result, ""];
  const counts = grid.size_is ?? "length";
  if (!length || counts !== "length")
    return [
      result,
      `They are for series whose ${counts} is ${number(result.size, 15)}. Others have thresholds of their own.`,
    ];
  const stratum =
    result.strata[
      nearest(
        result.strata.map(({ size }) => Math.log(size)),
        Math.log(length),
      )
    ];
  const size = `They are for series of ${number(stratum.size, 15)} values`;
  if (stratum.size === length) return [stratum, `${size}, like the one above.`];
  return [stratum, `${size}, the calibrated length that is nearest to the ${number(length, 15)} above.`];
}

export function achieved(detector, length) {
  const { request, result } = detector.calibration;
  const [figures, size] = stratumFor(detector, length);
  const { name, text } = costReading(detector);
  const limited = figures.thresholds.lambda != null;
  const rows = [
    ["False-alarm rate", figures.false_alarm_rate, number],
    ["Detection rate", figures.detection_rate, percent],
    ["Detections within the limit (H1r)", limited && figures.reliable_fraction, percent],
    [`${name}, for ${limited ? "those" : "all detections"}`, figures.conditional_cost, text],
    ["The same, as the detector reports it", figures.mean_posterior_cost, text],
    [
      "The same for the classical detector (GLRT), which trusts every detection",
      figures.size === result.size && result.glrt?.conditional_cost,
      text,
    ],
  ]
    .filter(([, figure]) => figure)
    .map(([title, { value, low, high }, written]) => [
      title,
      written(value),
      `${written(low)} to ${written(high)}`,
    ]);
  return [
    html("h3", {}, `In use: ${describe(request)}`),
    html("div", { class: "scrolls" }, table(["Figure", "Measured", "95% interval"], rows)),
    html(
      "p",
      { class: "muted" },
      `These figures come from simulated trials that did not set the thresholds. ${size}`,
    ),
    html("p", { class: "muted" }, `The detection rate is for ${simulated(detector)}.`),
    html("ul", { class: "warnings" }, warningItems(result.warnings)),
  ];
}

export function history(detector, jobs, activate) {
  const state = (job) => {
    if (job.id === detector.calibration_id) return "in use";
    if (job.status !== "succeeded") return job.error ? `${job.status}: ${job.error}` : job.status;
    if (job.definition_hash !== detector.definition_hash) return "for an earlier definition";
    return html("button", { type: "button", onclick: () => activate(job.id) }, "Use again");
  };
  const started = ({ created_at }) => (created_at ? new Date(created_at).toLocaleString() : "");
  return table(
    ["Request", "Started", "State"],
    jobs.map((job) => [describe(job.request), started(job), state(job)]),
  );
}
