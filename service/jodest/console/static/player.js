// Steps through the results of one file: a recording plays, and the series of a table are picked from a list.

import { byId, html, show, svg } from "./dom.js";
import { number } from "./format.js";

const FRAME_MS = 200;

const [slider, picker, button] = ["frame", "group", "play"].map(byId);
let timer = null;

function pause() {
  clearInterval(timer);
  timer = null;
  button.textContent = "Play";
  byId("detection").classList.remove("playing");
  byId("verdict").ariaLive = "polite";
}

export function closePlayer() {
  pause();
  byId("player").hidden = byId("group-picker").hidden = true;
  byId("detection").classList.remove("recording");
}

/** A stripe for each frame with a detection, so that the eye finds them in a long recording. */
function timeline(results) {
  const stripes = (decision) =>
    results.map((result, index) => (result.decision === decision ? `M${index},0h1v1h-1z` : "")).join("");
  return svg(
    "svg",
    { viewBox: `0 0 ${results.length} 1`, preserveAspectRatio: "none", "aria-hidden": true },
    ["H1r", "H1u"].map((decision) => svg("path", { class: `stripe ${decision}`, d: stripes(decision) })),
  );
}

/** `present(index)` shows one result. The recording opens at its first detection. */
export function openRecording(results, present) {
  const found = results.filter(({ decision }) => decision !== "H0").length;
  const go = (index) => {
    slider.value = index;
    const { frame_id = index, frame_time } = results[index];
    const words = `Frame ${frame_id}${frame_time == null ? "" : `, ${frame_time}`}.`;
    slider.ariaValueText = words;
    byId("frame-name").textContent =
      `${words} ${number(found, 15)} of ${number(results.length, 15)} frames have a detection.`;
    present(index);
  };
  slider.max = results.length - 1;
  slider.oninput = () => {
    pause();
    go(slider.valueAsNumber);
  };
  button.onclick = () => {
    if (timer) return pause();
    button.textContent = "Pause";
    byId("detection").classList.add("playing");
    byId("verdict").ariaLive = "off"; // A screen reader cannot keep up.
    if (slider.value === slider.max) go(0);
    timer = setInterval(() => {
      go(slider.valueAsNumber + 1);
      if (slider.value === slider.max) pause();
    }, FRAME_MS);
  };
  show(byId("timeline"), timeline(results));
  byId("player").hidden = false;
  byId("detection").classList.add("recording");
  go(
    Math.max(
      results.findIndex(({ decision }) => decision !== "H0"),
      0,
    ),
  );
}

export function openGroups(results, present) {
  show(
    picker,
    results.map(({ frame_id, decision }, index) => html("option", {}, `${frame_id ?? index}: ${decision}`)),
  );
  picker.onchange = () => present(picker.selectedIndex);
  byId("group-picker").hidden = false;
  present(0);
}
