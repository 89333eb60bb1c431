// Calls the service. Paths are relative to the page, so the console works under any prefix.

const KEY_SLOT = `jodest-key:${location.pathname}`;

export const apiKey = {
  get: () => sessionStorage.getItem(KEY_SLOT) ?? "",
  set: (key) => sessionStorage.setItem(KEY_SLOT, key),
  /** Called with the service's explanation when it wants a key, or another one. */
  onRefused: () => {},
};

export class Problem extends Error {
  /** `status` is 0 where the service gave no answer. */
  constructor(detail, status) {
    super(detail);
    this.status = status;
  }
}

/** `body` is FormData, JSON text, or a value to send as JSON. */
export async function call(method, path, { body, query = {}, signal } = {}) {
  const headers = apiKey.get() ? { Authorization: `Bearer ${apiKey.get()}` } : {};
  if (body !== undefined && !(body instanceof FormData)) {
    headers["Content-Type"] = "application/json";
    if (typeof body !== "string") body = JSON.stringify(body);
  }
  const url = new URL(`v1/${path.map(encodeURIComponent).join("/")}`, location.href);
  url.search = new URLSearchParams(query);

  const response = await fetch(url, { method, headers, body, signal, cache: "no-store" }).catch(() => null);
  const reply = await response?.json().catch(() => null);
  signal?.throwIfAborted();
  if (!response) throw new Problem("No answer from the service. Check that it is running, and try again.", 0);
  if (response.ok && reply) return reply;

  const { status, statusText } = response;
  const problem = new Problem(reply?.detail ?? `The gateway answered ${status} ${statusText}.`, status);
  if (status === 401) apiKey.onRefused(problem.message);
  throw problem;
}
