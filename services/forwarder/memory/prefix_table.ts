/**
 * Longest-prefix match. The control thread flattens the prefixes into sorted ranges, which survive a structured clone,
 * and a packet thread searches them by halves: 15 steps for 10,000 prefixes of any length.
 */
import { type Prefix, splitPrefix } from "../../../shared/net/prefix.ts";

/** Flipping a word's top bit lets signed integers, which V8 does not allocate, be compared as unsigned ones. */
const TOP_BIT = 1 << 31;

interface Ranges<Value> {
  /** The first address of each range, as one word or four. A range ends where the next begins. */
  readonly starts: Int32Array;
  readonly values: readonly (Value | undefined)[];
}

export interface PrefixTable<Value> {
  readonly ipv4: Ranges<Value>;
  readonly ipv6: Ranges<Value>;
}

/** A prefix without a value is a hole in the wider ones. */
export type PrefixEntry<Value> = readonly [Prefix, Value | undefined];

interface Block<Value> {
  readonly first: bigint;
  readonly end: bigint;
  readonly value: Value | undefined;
}

type Combine<Value> = (inner: Value, outer: Value) => Value;

/** Of two equal prefixes, the later is the inner one. By default an inner prefix hides the outer. */
export function prefixTable<Value>(
  entries: readonly PrefixEntry<Value>[],
  combine: Combine<Value> = (inner) => inner,
): PrefixTable<Value> {
  const [ipv4, ipv6]: Block<Value>[][] = [[], []];
  for (const [prefix, value] of entries) {
    const { bytes, length } = splitPrefix(prefix);
    const size = 1n << BigInt(8 * bytes.length - length);
    const first = BigInt(`0x${bytes.toHex()}`) & -size;
    (bytes.length === 4 ? ipv4 : ipv6).push({ first, end: first + size, value });
  }
  return { ipv4: flatten(ipv4, 1, combine), ipv6: flatten(ipv6, 4, combine) };
}

function flatten<Value>(blocks: Block<Value>[], words: number, combine: Combine<Value>): Ranges<Value> {
  const everything: Block<Value> = { first: 0n, end: 1n << BigInt(32 * words), value: undefined };
  const ranges = new Map<bigint, Value | undefined>([[0n, undefined]]);
  const open = [everything];
  const closeUpTo = (address: bigint): void => {
    while (open.length > 1 && open.at(-1)!.end <= address) ranges.set(open.pop()!.end, open.at(-1)!.value);
  };
  for (const block of blocks.sort((a, b) => Number(a.first - b.first || b.end - a.end))) {
    closeUpTo(block.first);
    const outer = open.at(-1)!.value;
    const value = block.value === undefined || outer === undefined ? block.value : combine(block.value, outer);
    open.push({ ...block, value });
    ranges.set(block.first, value);
  }
  closeUpTo(everything.end);
  ranges.delete(everything.end);
  const firsts = [...ranges.keys()];
  const starts = new Int32Array(firsts.length * words).map((_, i) =>
    Number(BigInt.asIntN(32, firsts[Math.floor(i / words)] >> BigInt(32 * (words - 1 - i % words)))) ^ TOP_BIT
  );
  return { starts, values: [...ranges.values()] };
}

/** The value of the longest prefix that holds the address at `at`. */
export function longestMatch<Value>(
  table: PrefixTable<Value>,
  view: DataView,
  at: number,
  isIpv4: boolean,
): Value | undefined {
  const { starts, values } = isIpv4 ? table.ipv4 : table.ipv6;
  const words = isIpv4 ? 1 : 4;
  let low = 0;
  for (let high = values.length - 1; low < high;) {
    const middle = (low + high + 1) >> 1;
    let word = 0;
    while (word < words - 1 && starts[middle * words + word] === (view.getInt32(at + 4 * word) ^ TOP_BIT)) word++;
    if (starts[middle * words + word] <= (view.getInt32(at + 4 * word) ^ TOP_BIT)) low = middle;
    else high = middle - 1;
  }
  return values[low];
}
