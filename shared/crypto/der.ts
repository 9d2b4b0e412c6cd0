/** The little DER that key files need. `node:crypto` cannot read secp160r1 keys, nor show the numbers of a DSA key. */
import { DER } from "@noble/curves/abstract/der.js";
import { bytesToNumberBE } from "@noble/curves/utils.js";
import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";

export const tags = { integer: 2, bits: 3, octets: 4, oid: 6, sequence: 0x30, context0: 0xa0, context1: 0xa1 } as const;

export interface Element {
  readonly tag: number;
  readonly contents: Uint8Array;
}

/** The elements that follow one another in `bytes`. Throws if they do not fill it exactly. */
export function elements(bytes: Uint8Array): Element[] {
  const found: Element[] = [];
  for (let rest = bytes; rest.length > 0;) {
    const { v, l } = DER._tlv.decode(rest[0], rest);
    found.push({ tag: rest[0], contents: v });
    rest = l;
  }
  return found;
}

/** The members of the sequence that `bytes` is. */
export function members(bytes: Uint8Array): Element[] {
  return elements(DER._tlv.decode(tags.sequence, bytes).v);
}

export function numberOf({ contents }: Element): bigint {
  return bytesToNumberBE(contents);
}

export function element(tag: number, ...contents: Uint8Array[]): Uint8Array {
  return hexToBytes(DER._tlv.encode(tag, contents.map(bytesToHex).join("")));
}

export const sequence = (...parts: Uint8Array[]): Uint8Array => element(tags.sequence, ...parts);
export const integer = (value: bigint): Uint8Array => element(tags.integer, hexToBytes(DER._int.encode(value)));
export const bitString = (bytes: Uint8Array): Uint8Array => element(tags.bits, Uint8Array.of(0), bytes);
export const oid = (hex: string): Uint8Array => element(tags.oid, hexToBytes(hex));

/** RFC 5208 §5. */
export function privateKeyInfo(algorithm: Uint8Array[], key: Uint8Array): Uint8Array {
  return sequence(integer(0n), sequence(...algorithm), element(tags.octets, key));
}
