/** Bytes that last as long as a session. A Uint8Array costs 200 bytes beside its content, and a session has a dozen. */
export type Kept = string & { readonly brand: "Kept" };

export const keep = (bytes: Uint8Array): Kept => bytes.toBase64() as Kept;
export const recall = (kept: Kept): Uint8Array => Uint8Array.fromBase64(kept);

export const NO_BYTES: Uint8Array = new Uint8Array();
