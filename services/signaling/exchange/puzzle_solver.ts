import type { Clock, Timer } from "../../../shared/runtime/clock.ts";

/** About a million hashes: a few seconds of one core. A harder puzzle is refused. */
export const MAX_DIFFICULTY = 20;

/** A few milliseconds of work, after which other associations get their turn. */
const HASHES_PER_SLICE = 512;

/** Counts `j` up until it passes `test`. The first slice runs at once, so an easy puzzle costs no wait. */
export function solvePuzzle(
  clock: Clock,
  test: (j: Uint8Array) => boolean,
  j: Uint8Array,
  solved: (j: Uint8Array) => void,
): Timer {
  const counter = new DataView(j.buffer, j.byteOffset);
  let next: Timer | undefined;
  const slice = (): void => {
    for (let n = 0; n < HASHES_PER_SLICE; n++) {
      if (test(j)) return solved(j);
      counter.setUint32(0, counter.getUint32(0) + 1);
    }
    next = clock.after(1, slice);
  };
  slice();
  return { cancel: () => next?.cancel() };
}
