import { bytesToHex } from "@noble/hashes/utils.js";
import { Random } from "../sim/rig/random.ts";

export interface Session {
  next(): Uint8Array;
  /** Throws on any fault. Says whether the input got past the parser, which shows that the inputs are not all junk. */
  feed(input: Uint8Array): boolean;
  end?(): void;
}

export interface Target {
  /** How many inputs share the state of one session. */
  readonly sessionLength: number;
  /** The inputs of a full run, where each costs too much for a million. */
  readonly inputs?: number;
  start(random: Random): Session;
}

/** Runs one session, which its seed alone decides, and returns how many inputs were accepted. */
export function runSession(target: Target, seed: number, length = target.sessionLength): number {
  const session = target.start(new Random(seed));
  let accepted = 0;
  for (let i = 0; i < length; i++) {
    const input = session.next();
    try {
      accepted += Number(session.feed(input.slice()));
    } catch (cause) {
      throw new Error(`input ${i} of seed ${seed}: ${bytesToHex(input.subarray(0, 2048))}`, { cause });
    }
  }
  session.end?.();
  return accepted;
}
