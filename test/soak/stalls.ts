import { type Millis, seconds } from "../../shared/runtime/clock.ts";

export const LONGEST_STALL = seconds(10);

export interface Span {
  readonly from: Millis;
  readonly to: Millis;
}

/** The longest stretch of a stall in which a path existed, which is outside all the `outages`. */
export function withPath(stall: Span, outages: readonly Span[]): Millis {
  let [longest, from] = [0, stall.from];
  for (const outage of outages.toSorted((a, b) => a.from - b.from)) {
    longest = Math.max(longest, Math.min(outage.from, stall.to) - from);
    from = Math.max(from, outage.to);
  }
  return Math.max(longest, stall.to - from);
}
