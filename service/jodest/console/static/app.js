// The page: the list of detectors, the one named in the URL's fragment, and the two dialogs.

import { apiKey, call } from "./api.js";
import { openCalibration } from "./calibration.js";
import { openDetection } from "./detection.js";
import { byId, html, onSubmit, reporting, show, warningItems } from "./dom.js";
import { length, number } from "./format.js";

const GROUPS = { mimo_radar: "Radar", changepoint: "Series" };
const FAMILIES = {
  robust: "the level, slope or spread of a series, allowing for autocorrelation, trend and spikes",
  gaussian_mean: "the mean of independent Gaussian values",
  gaussian_variance: "the spread of independent Gaussian values",
  poisson: "the rate of counts",
};

let detector;
let loading = new AbortController();

function summary({ kind, model, grid }) {
  if (kind === "changepoint")
    return `Finds a change in ${FAMILIES[model.family] ?? `a series of the ${model.family} family`}.`;
  if (kind !== "mimo_radar") return `A ${kind} detector.`;
  const { region, frame_shape, transmitters_m } = grid;
  const area =
    region.kind === "disc"
      ? `within ${length(region.radius_m)}`
      : `in ${region.max_m.map((high, axis) => length(high - region.min_m[axis])).join(" × ")}`;
  const count = (value, noun) => `${number(value, 15)} ${noun}${value === 1 ? "" : "s"}`;
  return `Finds one target ${area}, with ${count(transmitters_m.length, "transmitter")}, ${count(frame_shape[0], "receiver")} and ${count(frame_shape[1], "sample")} a frame.`;
}

function list(detectors, openName) {
  const link = ({ name, calibration_id, error }) =>
    html(
      "a",
      { href: `#${encodeURIComponent(name)}`, "aria-current": name === openName ? "page" : null },
      name,
      (error || !calibration_id) && html("small", {}, error ? "cannot be loaded" : "not calibrated"),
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
    openDetection(detector);
    openCalibration(detector, past?.calibrations ?? [], load);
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

byId("new-open").onclick = () => {
  const { model, cost } = detector;
  const text = JSON.stringify({ model, cost }, (_, value) => value ?? undefined, 2);
  // A list of numbers reads best on one line.
  byId("new-form").elements.definition.value = text.replace(/\[[-+\d.e,\s]+\]/g, (row) =>
    row.replace(/\s/g, "").replaceAll(",", ", "),
  );
  show(byId("new-problem"));
  byId("new-dialog").showModal();
};
onSubmit(byId("new-form"), ({ detector: name, definition }) =>
  reporting("new-problem", async () => {
    if (/^\.+$|\//.test(name)) throw new Error("A name cannot hold a slash, or be only dots.");
    const { detectors } = await call("GET", ["detectors"]);
    if (detectors.some((entry) => entry.name === name))
      throw new Error(`${name} exists already. Choose another name.`);
    await call("PUT", ["detectors", name], { body: definition });
    byId("new-dialog").close();
    location.hash = encodeURIComponent(name);
    await load();
  }),
);

for (const button of document.querySelectorAll("[data-close]"))
  button.onclick = () => button.closest("dialog").close();
addEventListener("hashchange", load);
load();
