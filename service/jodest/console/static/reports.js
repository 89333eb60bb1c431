// Calibrations as tables: what the active one achieves, and the past ones.

import { html, table, warningItems } from "./dom.js";
import { costReading, number, percent, RULES } from "./format.js";

export const LIMITS = { reliable_fraction: "reliable fraction", beta: "β", max_cost: "λ" };

/** The name of the request's second constraint, if it has one. */
export const limitOf = (request) => Object.keys(LIMITS).find((name) => request[name] != null);

function describe(request) {
  const limit = limitOf(request);
  const parts = [RULES[request.rule ?? "two_step"], `α = ${number(request.alpha)}`];
  return [...parts, ...(limit ? [`${LIMITS[limit]} = ${number(request[limit])}`] : [])].join(", ");
}

export function achieved(detector) {
  const { request, result } = detector.calibration;
  const { name, text } = costReading(detector);
  const rows = [
    ["False-alarm rate", result.false_alarm_rate, number],
    ["Detection rate", result.detection_rate, percent],
    ["Detections called reliable", result.reliable_fraction, percent],
    [`${name}, when reliable`, result.conditional_cost, text],
    ["The same, as the posterior claims", result.mean_posterior_cost, text],
    ["The GLRT's, over all detections", result.glrt?.conditional_cost, text],
  ]
    .filter(([, figure]) => figure)
    .map(([title, { value, low, high }, written]) => [
      title,
      written(value),
      `${written(low)} to ${written(high)}`,
    ]);
  const size =
    result.strata.length < 2
      ? ""
      : ` These are for data of size ${number(result.size, 15)}; other sizes have thresholds of their own.`;
  return [
    html("h3", {}, `In use: ${describe(request)}`),
    html("div", { class: "scrolls" }, table(["Figure", "Measured", "95% interval"], rows)),
    html("p", { class: "muted" }, `Measured on trials that did not set the thresholds.${size}`),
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
