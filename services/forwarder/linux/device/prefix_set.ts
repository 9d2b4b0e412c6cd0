import { ipFromBytes } from "../../../../shared/net/ip.ts";
import { netmask, type Prefix, splitPrefix } from "../../../../shared/net/prefix.ts";

const BITS_OF_BYTE = Array.from({ length: 256 }, (_, byte) => byte.toString(2).padStart(8, "0"));

/** A letter for the family, and then the bits. So one prefix covers another if the other's text starts with its own. */
function bitsOf(prefix: Prefix): string {
  const { bytes, length } = splitPrefix(prefix);
  return bytes.reduce((bits, byte) => bits + BITS_OF_BYTE[byte], bytes.length === 4 ? "a" : "b").slice(0, 1 + length);
}

/** The addresses of many prefixes, for questions that `covers` would answer too slowly when asked of each pair. */
export class PrefixSet {
  /** Those that no other covers, in ascending order. */
  readonly prefixes: readonly Prefix[];
  readonly #bits: readonly string[];

  constructor(prefixes: Iterable<Prefix>) {
    const byBits = new Map(Array.from(prefixes, (prefix) => [bitsOf(prefix), prefix]));
    const outermost: string[] = [];
    for (const bits of [...byBits.keys()].sort()) if (!bits.startsWith(outermost.at(-1) ?? "-")) outermost.push(bits);
    this.#bits = outermost;
    this.prefixes = outermost.map((bits) => byBits.get(bits)!);
  }

  /** The prefix of the set that holds all of this one. */
  covering(prefix: Prefix): Prefix | undefined {
    if (this.#bits.length === 0) return undefined;
    const bits = bitsOf(prefix);
    const at = this.#firstAfter(bits) - 1;
    return at >= 0 && bits.startsWith(this.#bits[at]) ? this.prefixes[at] : undefined;
  }

  overlaps(prefix: Prefix): boolean {
    if (this.covering(prefix)) return true;
    const bits = bitsOf(prefix);
    return this.#bits[this.#firstAfter(bits)]?.startsWith(bits) ?? false;
  }

  /** At most `most` prefixes that hold all of the set: its own if they are few enough, and else shorter ones. */
  coarsened(most: number): readonly Prefix[] {
    let longest = 128;
    const count = (): number => new Set(this.#bits.map((bits) => bits.slice(0, 1 + longest))).size;
    while (longest > 0 && count() > most) longest -= 4;
    const samples = new Map(this.#bits.map((bits, i) => [bits.slice(0, 1 + longest), this.prefixes[i]]));
    return Array.from(samples, ([{ length }, sample]) => {
      const { bytes } = splitPrefix(sample);
      return `${ipFromBytes(netmask(length - 1, bytes.length).map((mask, i) => mask & bytes[i]))}/${length - 1}`;
    });
  }

  #firstAfter(bits: string): number {
    let [low, high] = [0, this.#bits.length];
    while (low < high) {
      const middle = low + high >> 1;
      if (this.#bits[middle] <= bits) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
