// Numbers as people read them.

export function number(value, digits = 3) {
  const size = Math.abs(value);
  const text =
    size !== 0 && (size < 1e-4 || size >= 1e15)
      ? Number(value.toPrecision(digits)).toExponential()
      : value.toLocaleString("en", { maximumSignificantDigits: Math.min(digits, 17) });
  return text.replace(/^-/, "−");
}

/** With enough digits to tell `value` from a neighbour `step` away. */
export function resolved(value, step) {
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 1;
  if (value === 0 || digits < 1) return "0";
  return number(value, Number.isFinite(digits) ? digits : 6);
}

export function percent(share) {
  if (share > 0 && share < 1e-5) return "under 0.001%";
  // More digits keep 99.97% from being shown as certainty.
  return `${number(100 * share, share > 0.999 ? 5 : 3)}%`;
}

const LENGTH_UNITS = [
  ["km", 1e3],
  ["m", 1],
  ["mm", 1e-3],
  ["µm", 1e-6],
];

/** The name and size of the unit that suits this length. */
export const lengthUnit = (metres) => LENGTH_UNITS.find(([, size]) => metres >= size) ?? LENGTH_UNITS.at(-1);

export function length(metres) {
  const [unit, size] = lengthUnit(metres);
  return `${number(metres / size)} ${unit}`;
}

/** Coordinates, to a tenth of their `error`. */
export function position(metres, error) {
  const [unit, size] = lengthUnit(Math.min(20 * error, Math.max(error, ...metres.map(Math.abs))) || 1);
  const coordinate = (value, axis) =>
    ["xyz"[axis], "=", resolved(value / size, error / size / 10), unit].join("\u00a0");
  return metres.map(coordinate).join(", ");
}

/** How a detector's cost reads: its name, the number to plot for it, and that number's text. */
export function costReading({ kind, cost }) {
  const samples = (value) => `${number(value)} samples`;
  const plain = (value) => value;
  const [name, plotted, label] = {
    squared: ["RMS error", Math.sqrt, { mimo_radar: length, changepoint: samples }[kind] ?? number],
    absolute: ["Mean error", plain, kind === "changepoint" ? samples : number],
    window: [`Chance of being off by over ${cost.tolerance}`, plain, percent],
    zero_one: ["Chance of not being exact", plain, percent],
  }[cost.kind];
  return { name, plotted, label, text: (value) => label(plotted(Math.max(value, 0))) };
}

/** What this detector looks for. */
export const subject = ({ kind }) => ({ mimo_radar: "target", changepoint: "change" })[kind] ?? "signal";

/** Everything that a reply found, whether or not a list was asked for. */
export const detections = (result) => result.detections ?? (result.decision === "H0" ? [] : [result]);

export const timestamp = (time) => String(time ?? "").replace(/T00:00:00$/, "");

export const RULES = { two_step: "two-step", single_step: "single-step", glrt: "GLRT" };
