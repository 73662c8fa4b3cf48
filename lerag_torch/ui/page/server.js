// The calls to `lerag ui`.

export class Refusal extends Error {
  constructor(message, facts = {}) {
    super(message);
    Object.assign(this, facts);
  }
}

export async function call(path, fields = {}, options = {}) {
  const pairs = Object.entries(fields).flatMap(([name, value]) => [value ?? ""].flat().map((each) => [name, each]));
  const headers = { "Content-Type": "application/octet-stream" };
  const address = `restore${path}?${new URLSearchParams(pairs)}`;
  const response = await fetch(address, { method: "POST", headers, ...options }).catch(() => {
    throw new Refusal("lerag ui does not answer, or the file has moved. Check that it is still running.");
  });
  if (response.ok) return response;
  if (response.status === 422) {
    const { message, salvageable } = await response.json();
    throw new Refusal(message, { salvageable, final: !salvageable });
  }
  if (response.status === 410) {
    throw new Refusal("Too much is open at once. Remove some images from the list.", { forgotten: true });
  }
  throw new Refusal(response.status === 413 ? "The page takes files of up to 1 GB." : response.statusText);
}

// Sends the item's file first if the server lacks it.
export async function callOn(item, name, fields, mayResend = true) {
  item.key ??= open(item);
  try {
    return await call(`/${await item.key}/${name}`, fields);
  } catch (error) {
    if (!(error.forgotten && mayResend)) throw error;
    item.key = null;
    return callOn(item, name, fields, false);
  }
}

async function open(item) {
  const fields = { name: item.file.name, ...(item.salvage && { salvage: 1 }) };
  const response = await call("", fields, { body: item.file });
  item.notes = notesOf(response);
  return (await response.json()).key;
}

export function notesOf(response) {
  return JSON.parse(response.headers.get("X-Notes"));
}

export function close(item) {
  item.key?.then((key) => call(`/${key}/close`, {}, { keepalive: true })).catch(() => {});
  item.key = null;
}
