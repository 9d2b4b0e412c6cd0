/** The Internet checksum (RFC 1071). Sums are plain numbers: add any few, then `fold` or `complement` them. */

export function fold(total: number): number {
  total = (total & 0xffff) + (total >>> 16);
  return (total & 0xffff) + (total >>> 16);
}

/** The value for a checksum field. Zero, which UDP reads as "none", is sent as its other form only by `nonZero`. */
export function complement(total: number): number {
  return ~fold(total) & 0xffff;
}

export function nonZero(checksum: number): number {
  return checksum || 0xffff;
}

const BLOCK_BYTES = 64;
/** BigInts are allocated until V8 has optimised their code, so a quiet host's small packets do without. */
const MIN_BYTES_IN_BLOCKS = 512;

/** The running totals of `sumBlocks`. As BigInt variables they would be allocated on each round, even by optimised code. */
const totals = new BigUint64Array(2);
const totalWords = new Uint16Array(totals.buffer);

/** The method of `sum` on 64-bit words, which is faster. The result is not yet swapped. */
function sumBlocks(view: DataView, at: number, end: number): number {
  totals[0] = totals[1] = 0n;
  for (; at < end; at += BLOCK_BYTES) {
    const a = view.getBigUint64(at, true);
    const b = view.getBigUint64(at + 8, true);
    const c = view.getBigUint64(at + 16, true);
    const d = view.getBigUint64(at + 24, true);
    const e = view.getBigUint64(at + 32, true);
    const f = view.getBigUint64(at + 40, true);
    const g = view.getBigUint64(at + 48, true);
    const h = view.getBigUint64(at + 56, true);
    totals[0] += a + b + c + d + e + f + g + h;
    totals[1] += (a >> 32n) + (b >> 32n) + (c >> 32n) + (d >> 32n) + (e >> 32n) + (f >> 32n) + (g >> 32n) + (h >> 32n);
  }
  totals[0] -= totals[1] << 32n;
  let total = 0;
  for (let i = 0; i < totalWords.length; i++) total += totalWords[i];
  return total;
}

export function sum(view: DataView, at: number, length: number): number {
  // Words are read in the machine's order and swapped once. `whole` wraps, but `high` lets the low halves be
  // recovered from it, which keeps the loop in 32-bit integers.
  const end = at + length;
  let total = 0;
  if (length >= MIN_BYTES_IN_BLOCKS) {
    const rest = end - length % BLOCK_BYTES;
    total = sumBlocks(view, at, rest);
    at = rest;
  }
  let whole = 0;
  let high = 0;
  for (; at + 16 <= end; at += 16) {
    const a = view.getInt32(at, true);
    const b = view.getInt32(at + 4, true);
    const c = view.getInt32(at + 8, true);
    const d = view.getInt32(at + 12, true);
    whole = (whole + a + b + c + d) | 0;
    high = (high + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0;
  }
  total += fold((whole - (high << 16)) | 0) + fold(high);
  for (; at + 2 <= end; at += 2) total += view.getUint16(at, true);
  if (at < end) total += view.getUint8(at);
  total = fold(total);
  return (total >> 8) | (total & 0xff) << 8;
}

export function sumOf(bytes: Uint8Array): number {
  return sum(new DataView(bytes.buffer, bytes.byteOffset, bytes.length), 0, bytes.length);
}

/** Fills the checksum `field` of the bytes at `at`. */
export function writeChecksum(view: DataView, field: number, pseudoHeader: number, at: number, length: number): void {
  view.setUint16(field, 0);
  view.setUint16(field, nonZero(complement(pseudoHeader + sum(view, at, length))));
}

/** Sums an IPv4 address that is held as a number. */
export function sumOfWord(word: number): number {
  return (word >>> 16) + (word & 0xffff);
}

/** Corrects a checksum for data that summed to `before` and now sums to `after` (RFC 1624). */
export function adjusted(checksum: number, before: number, after: number): number {
  return complement((~checksum & 0xffff) + complement(before) + after);
}
