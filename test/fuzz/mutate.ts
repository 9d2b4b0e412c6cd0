import { concat } from "../../shared/wire/bytes.ts";
import type { Random } from "../sim/rig/random.ts";

/** Values at which lengths, offsets and counts tend to go wrong. */
const EDGES = [
  0,
  1,
  2,
  3,
  4,
  7,
  8,
  15,
  16,
  20,
  39,
  40,
  63,
  64,
  127,
  128,
  192,
  255,
  256,
  0x7fff,
  0x8000,
  0xfff8,
  0xffff,
];
const HEADER_BYTES = 80;

type Mutation = (bytes: Uint8Array, at: number, random: Random, seeds: readonly Uint8Array[]) => Uint8Array;

function overwrite(bytes: Uint8Array, at: number, values: ArrayLike<number>): Uint8Array {
  for (let i = 0; i < values.length && at + i < bytes.length; i++) bytes[at + i] = values[i];
  return bytes;
}

function excerpt(bytes: Uint8Array, random: Random): Uint8Array {
  const start = random.between(0, bytes.length);
  return bytes.slice(start, start + random.pick([2, 4, 8, 16, 64, 512]));
}

const mutations: Mutation[] = [
  (bytes, at, random) => overwrite(bytes, at, [bytes[at] ^ 1 << random.between(0, 7)]),
  (bytes, at, random) => overwrite(bytes, at, [bytes[at] + random.between(-9, 9)]),
  (bytes, at, random) => overwrite(bytes, at, [random.pick(EDGES)]),
  (bytes, at, random) => overwrite(bytes, at, random.bytes(random.between(1, 4))),
  (bytes, at, random) => overwrite(bytes, at, new Uint8Array(random.pick([4, 16, 64])).fill(random.pick([0, 0xff]))),
  (bytes, at, random) => {
    const value = random.chance(0.3) ? bytes.length - at + random.between(-4, 4) : random.pick(EDGES);
    return overwrite(bytes, at & ~1, random.chance(0.5) ? [value >> 8, value] : [value, value >> 8]);
  },
  (bytes, at, random, seeds) => overwrite(bytes, at, excerpt(random.pick(seeds), random)),
  (bytes, at) => bytes.subarray(0, at),
  (bytes, at, random) => concat(bytes.subarray(0, at), bytes.subarray(at + random.pick([1, 4, 8, 24]))),
  (bytes, at, random, seeds) => concat(bytes.subarray(0, at), excerpt(random.pick(seeds), random), bytes.subarray(at)),
];

/** A copy of a seed with a few faults. Half of them fall near its start, where the headers are. */
export function mutate(random: Random, seeds: readonly Uint8Array[], seed = random.pick(seeds)): Uint8Array {
  let bytes: Uint8Array = new Uint8Array(seed);
  for (let count = random.pick([1, 1, 1, 2, 2, 3, 6]); count > 0; count--) {
    const reach = random.chance(0.5) ? Math.min(bytes.length, HEADER_BYTES) : bytes.length;
    bytes = random.pick(mutations)(bytes, random.between(0, Math.max(0, reach - 1)), random, seeds);
  }
  return bytes;
}
