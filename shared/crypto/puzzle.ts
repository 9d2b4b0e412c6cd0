/** RFC 7401 §6.3. */
import { concatBytes } from "@noble/hashes/utils.js";
import { type Hit, hitToBytes } from "../net/hit.ts";
import type { Dialect } from "../registry/dialects.ts";
import { hashes, type HashName } from "./hashes.ts";

export interface Challenge {
  readonly hash: HashName;
  readonly difficulty: number;
  readonly i: Uint8Array;
  readonly initiator: Hit;
  readonly responder: Hit;
}

/** A function that tells whether a #J solves the puzzle. */
export function puzzleTest(challenge: Challenge, dialect: Dialect = {}): (j: Uint8Array) => boolean {
  const { hash, difficulty, i, initiator, responder } = challenge;
  const hits = dialect.puzzleHitsSwapped ? [responder, initiator] : [initiator, responder];
  const prefix = concatBytes(i, ...hits.map(hitToBytes));
  let input = prefix;
  return (j) => {
    if (input.length === prefix.length + j.length) input.set(j, prefix.length);
    else input = concatBytes(prefix, j);
    const digest = hashes[hash](input);
    const lowestFirst = dialect.puzzleLittleEndian ? digest.subarray(-8) : digest.reverse();
    const [bytes, bits] = [difficulty >>> 3, difficulty & 7];
    if (difficulty > lowestFirst.length * 8 || lowestFirst.subarray(0, bytes).some((byte) => byte !== 0)) return false;
    return bits === 0 || (lowestFirst[bytes] & (1 << bits) - 1) === 0;
  };
}
