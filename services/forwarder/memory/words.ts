// Addresses as 32-bit words in memory order: hashing them, and moving them to and from packets.
import { type IpAddress, ipToBytes } from "../../../shared/net/ip.ts";

/** An IPv4 address as the signed word that `DataView.getInt32` reads from a packet. */
export function ipv4Word(address: IpAddress): number {
  return new DataView(ipToBytes(address).buffer).getInt32(0);
}

export function ipv4Bytes(word: number): Uint8Array {
  return Uint8Array.of(word >> 24, word >> 16, word >> 8, word);
}

/** Folds one more word into a hash. */
export function mix(hash: number, word: number): number {
  hash = Math.imul(hash ^ word, 0x9e3779b1);
  hash = Math.imul(hash ^ hash >>> 16, 0x85ebca6b);
  return hash ^ hash >>> 13;
}

/** Hashes an address that is four words of an array. */
export function hashWords(seed: number, words: Int32Array, at: number): number {
  return mix(mix(mix(mix(seed, words[at]), words[at + 1]), words[at + 2]), words[at + 3]);
}

export function readWords(words: Int32Array, to: number, view: DataView, from: number, count: number): void {
  for (let i = 0; i < count; i++) words[to + i] = view.getInt32(from + 4 * i, true);
}

export function writeWords(view: DataView, to: number, words: Int32Array, from: number, count: number): void {
  for (let i = 0; i < count; i++) view.setInt32(to + 4 * i, words[from + i], true);
}
