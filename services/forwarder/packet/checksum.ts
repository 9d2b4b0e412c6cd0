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

/** Sums at most 128 KiB. */
export function sum(view: DataView, at: number, length: number): number {
  // Words are read in the machine's order and swapped once. `whole` wraps, but `high` lets the low halves be
  // recovered from it, which keeps the loop in 32-bit integers.
  const end = at + length;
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
  let total = fold((whole - (high << 16)) | 0) + fold(high);
  for (; at + 2 <= end; at += 2) total += view.getUint16(at, true);
  if (at < end) total += view.getUint8(at);
  total = fold(total);
  return (total >> 8) | (total & 0xff) << 8;
}

export function sumOf(bytes: Uint8Array): number {
  return sum(new DataView(bytes.buffer, bytes.byteOffset, bytes.length), 0, bytes.length);
}

/** Sums an IPv4 address that is held as a number. */
export function sumOfWord(word: number): number {
  return (word >>> 16) + (word & 0xffff);
}

/** Corrects a checksum for data that summed to `before` and now sums to `after` (RFC 1624). */
export function adjusted(checksum: number, before: number, after: number): number {
  return complement((~checksum & 0xffff) + complement(before) + after);
}
