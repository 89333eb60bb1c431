// The detection panel: data from the simulator or from files, and the answer to them.

import { call } from "./api.js";
import { byId, html, onSubmit, reporting, show } from "./dom.js";
import { subject } from "./format.js";
import { evidence, verdict } from "./verdict.js";

const FORMATS = { iq: ".npy, SigMF, MATLAB, WAV, raw IQ, JSON", series: "CSV, .npy, MATLAB, JSON" };

let detector;
let lastFiles = [];
let pending = new AbortController();

/** Shows the panel for `next`. The answer on show stays if only the calibration has changed. */
export function openDetection(next) {
  const same = next.name === detector?.name && next.definition_hash === detector.definition_hash;
  if (!same) {
    pending.abort();
    lastFiles = [];
    byId("reading").reset();
  }
  const keepsAnswer = same && next.calibration_id === detector.calibration_id;
  detector = next;
  byId("simulate-h1").textContent = `Simulate a ${subject(detector)}`;
  byId("simulate-h0").textContent = `Simulate no ${subject(detector)}`;
  byId("formats").textContent = FORMATS[detector.data_kind];
  for (const field of document.querySelectorAll("[data-kind]"))
    field.hidden = field.dataset.kind !== detector.data_kind;
  if (keepsAnswer) return;
  clear();
  byId("detection-problem").textContent = "";
  byId("hint").textContent = detector.calibration_id
    ? "Simulate some data, or drop in your own, to see the answer and the reason for it."
    : "This detector has no thresholds yet. Calibrate it below, and it can answer.";
}

function clear() {
  for (const id of ["verdict", "evidence", "hint"]) show(byId(id));
  byId("frame-picker").hidden = true;
}

function present(results, source) {
  const picker = byId("frame");
  show(
    picker,
    results.map(({ decision }, index) => html("option", {}, `${index}: ${decision}`)),
  );
  picker.onchange = () => {
    const result = results[picker.selectedIndex];
    show(byId("verdict"), verdict(detector, result));
    show(byId("evidence"), evidence(detector, result, source));
  };
  picker.onchange();
  byId("frame-picker").hidden = results.length === 1;
}

/** Shows what `work(post)` returns, unless a later request has taken its place. */
async function answer(work) {
  pending.abort();
  const { signal } = (pending = new AbortController());
  const post = (route, body, query, read) =>
    call("POST", ["detectors", detector.name, route], { body, query, read, signal });
  byId("detection").ariaBusy = true;
  await reporting("detection-problem", async () => {
    const outcome = await work(post).finally(() => signal.aborted || clear());
    signal.throwIfAborted();
    present(...outcome);
  });
  if (signal === pending.signal) byId("detection").ariaBusy = false;
}

function simulate(hypothesis) {
  return answer(async (post) => {
    const typed = byId("seed").value.trim();
    if (!/^\d{0,15}$/.test(typed))
      throw new Error("The seed must be a whole number, or empty for a random one.");
    const request = { hypothesis, seed: typed ? Number(typed) : undefined };
    const { data, truth, seed } = await post("simulate", request, { format: "npy" }, async (response) => ({
      data: await response.blob(),
      truth: JSON.parse(response.headers.get("Jodest-Truth")),
      seed: response.headers.get("Jodest-Seed"),
    }));
    return [[await post("detect", data, { posterior: true })], { label: `simulated, seed ${seed}`, truth }];
  });
}

function read(files) {
  lastFiles = files;
  // Dropped files come in no set order, and receivers are taken in the order sent.
  files.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const body = new FormData();
  for (const file of files) body.append("file", file);
  const options = Object.fromEntries([...new FormData(byId("reading"))].filter(([, value]) => value));
  const detailed = { ...options, posterior: true };
  const source = { label: files.map(({ name }) => name).join(", ") };

  return answer(async (post) => {
    if (!files.length) throw new Error("Choose a file first.");
    if (detector.data_kind !== "iq") return [[await post("detect", body, detailed)], source];
    let { results } = await post("detect-batch", body, options);
    const { max_posterior_items } = await call("GET", ["limits"]);
    if (results.length <= max_posterior_items) ({ results } = await post("detect-batch", body, detailed));
    return [results, source];
  });
}

byId("simulate-h1").onclick = () => simulate("H1");
byId("simulate-h0").onclick = () => simulate("H0");
onSubmit(byId("reading"), () => read(lastFiles));
byId("files").onchange = ({ target }) => {
  read([...target.files]);
  target.value = ""; // so that the same file can be chosen again
};

// The whole page takes drops: a near miss would otherwise make the browser open the file.
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop" && detector) read([...event.dataTransfer.files]);
  });
}
