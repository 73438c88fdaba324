// Calls the agent's admin port.

const headers = { "X-Requested-With": "Slotwise" }; // which no page of another origin can send

export async function ask(path, options) {
  const response = await fetch(new URL(path, location.origin + location.pathname), { ...options, headers }).catch(() => {
    throw new Error("The agent does not answer");
  });
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.error.message ?? response.statusText);
  return response;
}

export const servicePath = (verb, name) => `services/${encodeURIComponent(name)}/${verb}`;
export const requestPath = (id) => `requests/${encodeURIComponent(id)}`;
