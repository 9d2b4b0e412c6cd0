/**
 * Bytes that last as long as a session, held as base64. A Uint8Array costs some 200 bytes beside its content, so this
 * saves 1.1 kB for each association (docs/performance.md, "Tuning").
 */
export type Kept = string & { readonly brand: "Kept" };

export const keep = (bytes: Uint8Array): Kept => bytes.toBase64() as Kept;
export const recall = (kept: Kept): Uint8Array => Uint8Array.fromBase64(kept);

/** Stands in for an empty array, and for a view that would keep a whole packet alive: 0.8 kB less for each association. */
export const NO_BYTES: Uint8Array = new Uint8Array();
