// The calibration panel: starts a job, follows it, and changes the operating point.

import { call } from "./api.js";
import { byId, html, onSubmit, reporting, show } from "./dom.js";
import { achieved, history, limitOf, LIMITS } from "./reports.js";
import { tradeOff } from "./tradeoff.js";

const POLL_MS = 400;
const PASSING_ERRORS = [0, 429, 502, 503, 504];
const FIRST_REQUEST = { rule: "two_step", alpha: 0.01, reliable_fraction: 0.5 };
const LIMIT_FIELDS = {
  max_error_m: "Largest RMS error (m)",
  reliable_fraction: "Share to trust (0 to 1)",
  beta: "Miss rate β (0 to 1)",
  max_cost: "Largest cost λ",
};

const form = byId("calibration");
const isLive = ({ status }) => status === "queued" || status === "running";
let detector;
let reload;
let watching = new AbortController();

/** `onChange` fetches and shows the detector again. */
export function openCalibration(next, jobs, onChange) {
  if (next.name !== detector?.name) for (const id of ["job-outcome", "calibration-problem"]) show(byId(id));
  [detector, reload] = [next, onChange];
  const { calibration } = detector;
  showAchieved();
  show(byId("trade-off"), calibration && tradeOff(detector, useFraction));
  show(byId("history-table"), history(detector, jobs, activate));
  byId("history").hidden = !jobs.length;
  byId("max-error").hidden = byId("max-error").disabled = detector.kind !== "mimo_radar";
  byId("null-field").hidden = !detector.background_frames;
  fill(calibration?.request ?? FIRST_REQUEST);

  watching.abort();
  byId("job").hidden = true;
  const live = jobs.find(isLive);
  if (live) reporting("calibration-problem", () => watch(live));
}

/** `length` is that of the series on show, if there is one. */
export function showAchieved(length) {
  const none = html("p", { class: "muted" }, "Not calibrated yet.");
  show(byId("achieved"), detector.calibration ? achieved(detector, length) : none);
}

function fill(request) {
  const limit = limitOf(request);
  const values = {
    rule: "two_step",
    null: "simulated",
    ...request,
    constraint: limit,
    limit: request[limit],
  };
  for (const field of form.elements) if (field.name) field.value = values[field.name] ?? "";
  form.onchange();
}

async function watch(job) {
  watching.abort();
  const { signal } = (watching = new AbortController());
  const path = ["calibrations", job.id];
  byId("cancel").onclick = () => reporting("calibration-problem", () => call("DELETE", path));
  try {
    while (isLive(job)) {
      byId("job").hidden = false;
      byId("progress").value = job.progress;
      byId("job-progress").textContent =
        job.status === "queued" ? "Waiting to start" : `${Math.floor(100 * job.progress)}%`;
      await new Promise((resume) => setTimeout(resume, POLL_MS));
      // A job outlives a restart of the service, so the watch does too.
      job = await call("GET", path, { signal }).catch((error) => {
        if (PASSING_ERRORS.includes(error.status)) return job;
        throw error;
      });
    }
  } finally {
    if (!signal.aborted) byId("job").hidden = true;
  }
  if (job.status === "failed") throw new Error(job.error);
  await reload();
  if (job.detector === detector.name)
    announce(job.status === "succeeded" ? "The new calibration is in use." : "Cancelled.");
}

function announce(outcome) {
  byId("job-outcome").textContent = outcome;
  // The button that was pressed may be gone, and the keyboard's place with it.
  if (document.activeElement === document.body) byId("job-outcome").focus({ preventScroll: true });
}

let starting = false;

function start(request) {
  if (starting) return; // a double click must not start two jobs
  starting = true;
  show(byId("job-outcome"));
  const { name } = detector;
  return reporting("calibration-problem", async () => {
    const job = await call("POST", ["detectors", name, "calibrations"], { body: request }).finally(
      () => (starting = false),
    );
    if (name === detector.name) await watch(job);
  });
}

/** The active request with another limit, which the service answers from the trials it has kept. */
function useFraction(reliable_fraction) {
  const kept = Object.entries(detector.calibration.request).filter(([name]) => !(name in LIMITS));
  const request = { ...Object.fromEntries(kept), reliable_fraction };
  return start(request.rule === "glrt" ? { ...request, rule: "two_step" } : request);
}

function activate(id) {
  show(byId("job-outcome"));
  return reporting("calibration-problem", async () => {
    await call("PUT", ["detectors", detector.name, "active-calibration"], { body: { id } });
    await reload();
    announce("The earlier calibration is in use again.");
  });
}

form.onchange = () => {
  const { rule, constraint, limit } = form.elements;
  constraint.disabled = rule.value === "glrt";
  limit.disabled = constraint.disabled || !constraint.value;
  const unit = constraint.value === "max_cost" && detector.kind === "mimo_radar" ? " (m²)" : "";
  byId("limit-name").textContent = (LIMIT_FIELDS[constraint.value] ?? "No limit") + unit;
};

onSubmit(form, ({ alpha, constraint, limit, trials, ...choices }) =>
  start({
    ...choices,
    seed: detector.calibration?.request.seed, // so that kept trials can answer
    alpha: Number(alpha),
    ...(constraint && { [constraint]: Number(limit) }),
    ...(trials && { trials: Number(trials) }),
  }),
);
