// The controller's queries.

// Agents report at least every five seconds.
export const QUIET_SECONDS = 12;

export async function query(method, parameters) {
  const url = new URL(`api/${method}?${new URLSearchParams(parameters)}`, location.origin + location.pathname);
  let response;
  try {
    response = await fetch(url, { signal: AbortSignal.timeout(5000) });
  } catch {
    throw new Error("The controller does not answer");
  }
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Error(`The controller refused: ${body.error ?? response.statusText}`);
}
