// Builds elements. Strings only ever become text nodes, so nothing that a user sent is read as markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value != null) element.setAttribute(name, value);
  }
  show(element, ...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces an element's content. Lists are flattened, and absent children left out. */
export function show(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
}

export function table(headings, rows) {
  const head = html(
    "tr",
    {},
    headings.map((text) => html("th", { scope: "col" }, text)),
  );
  const body = rows.map(([name, ...cells]) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, name),
      cells.map((cell) => html("td", {}, cell)),
    ),
  );
  return html("table", {}, html("thead", {}, head), html("tbody", {}, body));
}

/** The service's messages put names between backticks. */
const withCode = (message) =>
  message.split(/`([^`]+)`/).map((part, index) => (index % 2 ? html("code", {}, part) : part));

export const warningItems = (warnings) =>
  warnings.map(({ message }) => html("li", {}, html("b", {}, "Warning: "), withCode(message)));

/** Runs `work`, and writes any failure into the element with this id. */
export async function reporting(id, work) {
  byId(id).textContent = "";
  try {
    await work();
  } catch (error) {
    if (error.name !== "AbortError") show(byId(id), withCode(error.message));
  }
}

export function onSubmit(form, handler) {
  form.onsubmit = (event) => {
    event.preventDefault();
    handler(Object.fromEntries(new FormData(form)));
  };
}
