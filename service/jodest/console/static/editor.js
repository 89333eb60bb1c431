// The dialog for a new detector: an example to start from, its fields, and a preview that follows the edits.

import { call } from "./api.js";
import { drawCharts } from "./chart.js";
import { byId, html, onSubmit, reporting, show, warningItems } from "./dom.js";
import { previewPicture } from "./map.js";

const TYPING_PAUSE_MS = 300;
const SITES = { transmitters: "Transmitter", receivers: "Receiver" };

const form = byId("new-form");
const { example: picker, definition: text } = form.elements;
let examples = [];
let previewing = new AbortController();
let typing;

/** Indented JSON, with each list of numbers on one line. */
const pretty = (definition) =>
  JSON.stringify(definition, (_, value) => value ?? undefined, 2).replace(/\[[-+\d.e,\s]+\]/g, (row) =>
    row.replace(/\s/g, "").replaceAll(",", ", "),
  );

const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
const isNumbers = (value) =>
  [value].flat().length > 0 && [value].flat().length <= 3 && [value].flat().every(Number.isFinite);

/** `[label, owner, key]` for each number, point, word and switch of the model. The rest is edited as JSON. */
function entries(model) {
  const within = (owner, prefix) =>
    Object.entries(owner).flatMap(([key, value]) => {
      if (isObject(value)) return within(value, `${prefix}${key}.`);
      const isWord = typeof value === "string" && key !== "kind";
      return isNumbers(value) || isWord || typeof value === "boolean" ? [[prefix + key, owner, key]] : [];
    });
  const sites = Object.entries(SITES).flatMap(([list, noun]) =>
    [model[list] ?? []]
      .flat()
      .flatMap((site, index) =>
        isNumbers(site?.position_m) ? [[`${noun} ${index} (m)`, site, "position_m"]] : [],
      ),
  );
  return [...within(model, ""), ...sites];
}

function field(definition, [label, owner, key]) {
  const isList = Array.isArray(owner[key]);
  const input = html(
    "input",
    typeof owner[key] === "boolean" ? { type: "checkbox" } : { autocomplete: "off" },
  );
  if (input.type === "checkbox") input.checked = owner[key];
  else input.value = [owner[key]].flat().join(", ");
  input.oninput = () => {
    // What is no number is passed on as text, for the service to say what it expected.
    const read = (part) => (part.trim() && Number.isFinite(Number(part)) ? Number(part) : part);
    if (input.type === "checkbox") owner[key] = input.checked;
    else owner[key] = isList ? input.value.split(",").map(read) : read(input.value);
    text.value = pretty(definition);
    previewSoon();
  };
  return html("label", {}, label, input);
}

function showFields() {
  let definition;
  try {
    definition = JSON.parse(text.value);
  } catch {
    // The preview names the mistake.
  }
  const model = definition?.model;
  show(byId("new-fields"), isObject(model) && entries(model).map((entry) => field(definition, entry)));
}

async function preview() {
  previewing.abort();
  const { signal } = (previewing = new AbortController());
  // The last good picture stays, dimmed, while the definition is half typed.
  byId("new-preview").ariaBusy = true;
  await reporting("new-problem", async () => {
    const reply = await call("POST", ["preview"], { body: text.value, signal });
    show(
      byId("new-preview"),
      reply.region ? previewPicture(reply) : html("p", { class: "muted" }, "The definition is valid."),
      html("ul", { class: "warnings" }, warningItems(reply.warnings)),
    );
    drawCharts(byId("new-preview"));
    byId("new-preview").ariaBusy = false;
  });
}

function previewSoon() {
  clearTimeout(typing);
  typing = setTimeout(preview, TYPING_PAUSE_MS);
}

picker.onchange = () => {
  const { description, definition } = examples[picker.selectedIndex];
  byId("new-description").textContent = description;
  text.value = pretty(definition);
  showFields();
  show(byId("new-preview"));
  preview();
};
text.oninput = () => {
  showFields();
  previewSoon();
};

/** `open` is the detector on show, if any. `created(name)` is called once the new one is stored. */
export async function openEditor(open, created) {
  ({ examples } = await call("GET", ["examples"]));
  if (open && !open.builtin) {
    const { name, model, cost } = open;
    examples.unshift({ name: `A copy of ${name}`, description: "", definition: { model, cost } });
  }
  show(
    picker,
    examples.map(({ name }) => html("option", {}, name)),
  );
  picker.selectedIndex = Math.max(
    examples.findIndex(({ definition }) => definition.model.kind === open?.kind),
    0,
  );
  onSubmit(form, ({ detector: name, definition }) => {
    clearTimeout(typing);
    previewing.abort();
    return reporting("new-problem", async () => {
      if (/^\.+$|\//.test(name)) throw new Error("A name cannot hold a slash, or be only dots.");
      const { detectors } = await call("GET", ["detectors"]);
      if (detectors.some((entry) => entry.name === name))
        throw new Error(`${name} exists already. Choose another name.`);
      await call("PUT", ["detectors", name], { body: definition });
      byId("new-dialog").close();
      await created(name);
    });
  });
  byId("new-dialog").showModal();
  picker.onchange();
}
