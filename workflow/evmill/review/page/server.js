// Requests to evmill, which holds the boxes and stores each edit before the page shows it.

const KEPT_PICTURES = 24;
const pictures = new Map();

export class NoAnswer extends Error {}

// The undo history knows a tab by this name, which outlasts a reload.
sessionStorage.tab ??= crypto.randomUUID();

async function request(route, query, options) {
  const response = await fetch(
    `${route}?${new URLSearchParams(query)}`,
    options,
  ).catch(() => {
    throw new NoAnswer(
      "evmill does not answer. Run `evmill review open` again, to see what is saved.",
    );
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export async function get(route, query = {}) {
  return (await request(route, query)).json();
}

export async function post(sequence, edit) {
  const body = JSON.stringify({ ...edit, tab: sessionStorage.tab });
  const headers = { "Content-Type": "application/json" };
  return (await request("edit", { sequence }, {
    method: "POST",
    headers,
    body,
  })).json();
}

/** Gives a picture. Recent ones are kept, so asking early makes a later step quick. */
export function picture(sequence, frame, kind) {
  const query = { sequence: sequence.name, frame, kind };
  const key = JSON.stringify([query, sequence.loadedAt]);
  if (!pictures.has(key)) {
    const coming = request("picture", query).then(async (response) => createImageBitmap(await response.blob()));
    coming.catch(() => pictures.delete(key));
    pictures.set(key, coming);
  }
  const found = pictures.get(key);
  if (pictures.size > KEPT_PICTURES) {
    pictures.delete(pictures.keys().next().value);
  }
  return found;
}
