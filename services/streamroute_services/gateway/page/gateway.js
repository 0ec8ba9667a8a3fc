// Talks to the gateway. Streams are read with fetch, since EventSource cannot send a token.

export class Unauthorized extends Error {}

const headers = () => (sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {});
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function call(path, options = {}) {
  const response = await fetch(path, { headers: headers(), ...options });
  if (response.status === 401) throw new Unauthorized();
  return response;
}

export async function get(path) {
  const response = await call(path, { signal: AbortSignal.timeout(6000) });
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response.json();
}

export const ask = (query) => post("queries", query);
export const layer = (name, terms) => ask({ id: "map", type: "map", layer: name, ...terms });

export async function post(topic, message) {
  try {
    return await (await call(topic, { method: "POST", body: JSON.stringify(message) })).json();
  } catch {
    return { status: "error", error: { code: "unavailable", message: "The service cannot be reached." } };
  }
}

export async function listen(path, onEvent, signal) {
  for (; !signal?.aborted; await pause(2000)) {
    try {
      const reader = (await call(path, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
        const lines = (rest + chunk.value).split("\n");
        rest = lines.pop();
        for (const line of lines) if (line.startsWith("data: ")) onEvent(JSON.parse(line.slice(6)));
      }
    } catch {
      // The poll of the vehicles is what tells the user that the link is down.
    }
  }
}

// One run at a time. A call during a run asks for one more, so a slow service never builds a queue.
export function oneAtATime(work) {
  let isRunning = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    try {
      while (isWanted) {
        isWanted = false;
        await work();
      }
    } finally {
      isRunning = false;
    }
  };
}
