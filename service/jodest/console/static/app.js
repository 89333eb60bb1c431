// The page: the list of detectors, the one named in the URL's fragment, and the dialog for a key.

import { apiKey, call } from "./api.js";
import { openCalibration } from "./calibration.js";
import { openDetection } from "./detection.js";
import { byId, html, onSubmit, reporting, show, warningItems } from "./dom.js";
import { openEditor } from "./editor.js";
import { length, number } from "./format.js";

const GROUPS = { mimo_radar: "Radar", changepoint: "Series" };
const FAMILIES = {
  robust: "the level, slope or variance of a series, allowing for autocorrelation, trend and spikes",
  gaussian_mean: "the mean of independent Gaussian values",
  gaussian_variance: "the variance of independent Gaussian values",
  poisson: "the rate of counts",
};

let detector;
let loading = new AbortController();

function summary({ kind, model, grid }) {
  if (kind === "changepoint")
    return `Finds changes in ${FAMILIES[model.family] ?? `a series of the ${model.family} family`}.`;
  if (kind !== "mimo_radar") return `A ${kind} detector.`;
  const { region, frame_shape, transmitters_m, receivers_m } = grid;
  const area =
    region.kind === "disc"
      ? `within ${length(region.radius_m)}`
      : `in ${region.max_m.map((high, axis) => length(high - region.min_m[axis])).join(" × ")}`;
  const count = (value, noun) => `${number(value, 15)} ${noun}${value === 1 ? "" : "s"}`;
  const moving = model.max_speed_m_s ? `, moving at up to ${number(model.max_speed_m_s)} m/s` : "";
  const nouns = frame_shape.length > 2 ? ["channel", "pulse", "sample"] : ["channel", "sample"];
  const frame = frame_shape.map((size, axis) => count(size, nouns[axis])).join(" × ");
  return `Finds targets ${area}${moving}, with ${count(transmitters_m.length, "transmitter")} and ${count(receivers_m.length, "receiver")}. A frame is ${frame}${model.real_samples ? ", real-valued" : ""}.`;
}

function list(detectors, openName) {
  const link = ({ name, calibration_id, error, loading }) =>
    html(
      "a",
      { href: `#${encodeURIComponent(name)}`, "aria-current": name === openName ? "page" : null },
      name,
      html(
        "small",
        {},
        error ? "cannot be loaded" : loading ? "loading" : !calibration_id && "not calibrated",
      ),
    );
  const group = (kind) => [
    html("p", {}, GROUPS[kind] ?? kind),
    html(
      "ul",
      {},
      detectors.filter((entry) => entry.kind === kind).map((entry) => html("li", {}, link(entry))),
    ),
  ];
  const hadFocus = byId("detectors").contains(document.activeElement);
  show(
    byId("detectors"),
    [...new Set([...Object.keys(GROUPS), ...detectors.map(({ kind }) => kind)])].map(group),
  );
  if (hadFocus) byId("detectors").querySelector("[aria-current]")?.focus();
}

function load() {
  loading.abort();
  const { signal } = (loading = new AbortController());
  const get = (...path) => call("GET", ["detectors", ...path], { signal });
  return reporting("page-problem", async () => {
    const name = decodeURIComponent(location.hash.slice(1)) || "paper-2x2";
    if (name !== detector?.name) byId("detector").hidden = true;
    list((await get()).detectors, name);
    // Detection goes on while the database is down, so the past jobs are optional.
    const [next, past] = await Promise.all([get(name), get(name, "calibrations").catch(() => null)]);
    signal.throwIfAborted();
    detector = next;
    document.title = `${name} · Jodest`;
    byId("name").textContent = name;
    byId("summary").textContent = summary(detector);
    show(byId("definition-warnings"), warningItems(detector.warnings));
    openCalibration(detector, past?.calibrations ?? [], load);
    openDetection(detector);
    byId("detector").hidden = byId("new-open").hidden = false;
  });
}

function askForKey(reason) {
  byId("key-problem").textContent = reason;
  if (!byId("key-dialog").open) byId("key-dialog").showModal();
}

apiKey.onRefused = (reason) => askForKey(apiKey.get() ? reason : "");
byId("key-open").onclick = () => askForKey("");
onSubmit(byId("key-form"), ({ key }) => {
  apiKey.set(key.trim());
  byId("key-form").reset();
  byId("key-dialog").close();
  load();
});

byId("new-open").onclick = () =>
  reporting("page-problem", () =>
    openEditor(detector, (name) => {
      location.hash = encodeURIComponent(name);
      return load();
    }),
  );

for (const button of document.querySelectorAll("[data-close]"))
  button.onclick = () => button.closest("dialog").close();
addEventListener("hashchange", () => {
  scrollTo(0, 0); // On a phone the list stands below the detector.
  load();
});
load();
