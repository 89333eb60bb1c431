// Calls the service. Paths are relative to the page, so the console works under any prefix.

const KEY_SLOT = `jodest-key:${location.pathname}`;

export const apiKey = {
  get: () => sessionStorage.getItem(KEY_SLOT) ?? "",
  set: (key) => sessionStorage.setItem(KEY_SLOT, key),
  /** Called with the service's explanation when it wants a key, or another one. */
  onRefused: () => {},
};

class Problem extends Error {
  /** `status` is 0 where the service gave no answer. */
  constructor(detail, status) {
    super(detail);
    this.status = status;
  }
}

/** `body` is FormData, a Blob, JSON text, or a value to send as JSON. `read` takes the reply from a response. */
export async function call(
  method,
  path,
  { body, query = {}, signal, read = (response) => response.json() } = {},
) {
  const headers = apiKey.get() ? { Authorization: `Bearer ${apiKey.get()}` } : {};
  if (body !== undefined && !(body instanceof FormData || body instanceof Blob)) {
    headers["Content-Type"] = "application/json";
    if (typeof body !== "string") body = JSON.stringify(body);
  }
  const url = new URL(`v1/${path.map(encodeURIComponent).join("/")}`, location.href);
  url.search = new URLSearchParams(query);

  const response = await fetch(url, { method, headers, body, signal, cache: "no-store" }).catch(() => null);
  const reply = await (response?.ok ? read(response) : response?.json())?.catch(() => null);
  signal?.throwIfAborted();
  if (response?.ok && reply) return reply;
  if (!response || response.ok)
    throw new Problem("No answer from the service. Check that it runs, and try again.", 0);

  const { status, statusText } = response;
  const problem = new Problem(reply?.detail ?? `The server answered ${status} ${statusText}.`, status);
  if (status === 401) apiKey.onRefused(problem.message);
  throw problem;
}
