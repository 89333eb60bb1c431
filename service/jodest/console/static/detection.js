// The detection panel: data from the simulator or from files, and the answer to them.

import { call } from "./api.js";
import { showAchieved } from "./calibration.js";
import { drawCharts } from "./chart.js";
import { byId, onSubmit, reporting, show } from "./dom.js";
import { subject } from "./format.js";
import { closePlayer, openGroups, openRecording } from "./player.js";
import { evidence, verdict } from "./verdict.js";

const FORMATS = {
  iq: ".npy, SigMF, MATLAB, WAV, Touchstone, raw samples, JSON",
  series: "CSV, Excel, Parquet, JSON, .npy, MATLAB",
};
// By the kind of detector: the simulator's field for a number of things, and how many to list at first.
const SEVERAL = { mimo_radar: ["targets", 5], changepoint: ["changes", 10] };
// How many of a recording's earlier frames leave a trail. More would slow the drawing down.
const TRAIL_FRAMES = 200;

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
    const [things, listed] = SEVERAL[next.kind] ?? [];
    byId("drawn").value = 1;
    byId("max-detections").value = listed ?? "";
    byId("things").textContent = things;
    for (const element of document.querySelectorAll("[data-several]")) element.hidden = !things;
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
  closePlayer();
}

function present(results, source) {
  const isRecording = results.length > 1 && detector.data_kind === "iq";
  const presentOne = (index) => {
    const result = results[index];
    const earlier = isRecording ? results.slice(Math.max(index - TRAIL_FRAMES, 0), index) : null;
    show(byId("verdict"), verdict(result));
    show(byId("evidence"), evidence(detector, result, source, earlier));
    drawCharts(byId("evidence"));
    if (result.posterior?.series) showAchieved(result.posterior.series.length);
  };
  if (results.length === 1) presentOne(0);
  else (isRecording ? openRecording : openGroups)(results, presentOne);
}

/** The query that every detection has. */
const listing = () => (byId("max-detections").value ? { max_detections: byId("max-detections").value } : {});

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
    const drawn = byId("drawn").valueAsNumber;
    if (hypothesis === "H1" && drawn > 1) request[SEVERAL[detector.kind][0]] = drawn;
    const { data, truth, seed } = await post("simulate", request, { format: "npy" }, async (response) => ({
      data: await response.blob(),
      truth: JSON.parse(response.headers.get("Jodest-Truth")),
      seed: response.headers.get("Jodest-Seed"),
    }));
    const source = { label: `simulated, seed ${seed}`, truths: [truth ?? []].flat() };
    return [[await post("detect", data, { ...listing(), posterior: true })], source];
  });
}

function read(files) {
  lastFiles = files;
  // Dropped files come in no set order, and receivers are taken in the order sent.
  files.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const body = new FormData();
  for (const file of files) body.append("file", file);
  const given = [...new FormData(byId("reading"))].filter(([, value]) => value);
  const options = { ...Object.fromEntries(given), ...listing() };
  const detailed = { ...options, posterior: true };
  const source = { label: files.map(({ name }) => name).join(", ") };

  return answer(async (post) => {
    if (!files.length) throw new Error("Choose a file first.");
    if (detector.data_kind !== "iq") {
      // A long table is refused as one series, and is then read as one for each group.
      const result = await post("detect", body, detailed).catch((error) => {
        if (!error.message.includes("`group=NAME`")) throw error;
      });
      if (result) return [[result], source];
    }
    // A long recording is past the limit on posteriors in a batch, and is drawn without them.
    const { results } = await post("detect-batch", body, detailed).catch((error) => {
      if (error.status !== 413) throw error;
      return post("detect-batch", body, options);
    });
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
