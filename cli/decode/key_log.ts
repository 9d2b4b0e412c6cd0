import { hexToBytes } from "@noble/hashes/utils.js";
import { type Hit, parseHit } from "../../shared/net/hit.ts";

const LABELS = ["KIJ", "HYBRID"];

export class KeyLogError extends Error {
  constructor(readonly line: number, message: string) {
    super(message);
  }
}

/** A map key for two hosts, which is the same for both orders of their HITs. */
export function pairOf(a: Hit, b: Hit): string {
  return a < b ? `${a} ${b}` : `${b} ${a}`;
}

/** Lines of `KIJ HIT HIT HEX`, or the same with HYBRID. The logs of several hosts may be joined: a repeated secret counts once. */
export class KeyLog {
  readonly hits = new Set<Hit>();
  readonly #secrets = new Map<string, Uint8Array[]>();

  /** Throws `KeyLogError`, whose message never quotes the line. */
  constructor(text = "") {
    const seen = new Set<string>();
    for (const [index, line] of text.split("\n").entries()) {
      const [label, ...fields] = line.replace(/#.*/, "").trim().split(/\s+/);
      if (label === "") continue;
      if (!LABELS.includes(label) || fields.length !== 3) {
        throw new KeyLogError(index + 1, "expected KIJ HIT HIT SECRET, or the same with HYBRID");
      }
      const [a, b, secret] = [parseHit(fields[0]), parseHit(fields[1]), fields[2].toLowerCase()];
      if (!a || !b) throw new KeyLogError(index + 1, `the ${a ? "third" : "second"} field is not a HIT`);
      if (!/^([0-9a-f]{2})+$/.test(secret)) throw new KeyLogError(index + 1, "the secret is not whole bytes in hex");
      const pair = pairOf(a, b);
      if (seen.has(`${pair} ${secret}`)) continue;
      seen.add(`${pair} ${secret}`);
      this.hits.add(a).add(b);
      if (!this.#secrets.has(pair)) this.#secrets.set(pair, []);
      this.#secrets.get(pair)!.push(hexToBytes(secret));
    }
  }

  /** The secrets that two hosts have drawn keys from, in the order in which they used them. */
  secrets(a: Hit, b: Hit): readonly Uint8Array[] {
    return this.#secrets.get(pairOf(a, b)) ?? [];
  }
}
