import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";

/** The puzzle's difficulty from so many I1s and I2s a second on. At rest it is 0 (RFC 7401 §7). */
const difficulties = [{ from: 1000, bits: 12 }, { from: 800, bits: 8 }, { from: 100, bits: 4 }];

/**
 * An easy puzzle has solutions for free, so spending them stops nobody. Once I2s fail after costly work at more than
 * this rate, only puzzles of so many `bits` count for a while. One takes about as long to solve as a bad I2 wastes.
 */
const badI2s = { perSecond: 10, burst: 20, bits: 16, hardFor: seconds(30) };

/** R1s a second to one address (RFC 7401 §6.7). Each class has its own budget, so a flood spends no other's. */
const r1Rates = { named: 1000, admitted: 1000, stranger: 20 };
export type Caller = keyof typeof r1Rates;

/** Addresses share a fixed number of buckets, so that they cannot grow a table. */
const BUCKETS = 64;

/** How busy the responder is. */
export class Load {
  readonly #buckets = new Map<string, TokenBucket>();
  readonly #badI2s = new TokenBucket(badI2s.perSecond, badI2s.burst);
  #hardUntil: Millis = 0;
  #second = 0;
  #thisSecond = 0;
  #lastSecond = 0;

  count(now: Millis): void {
    this.#advance(now);
    this.#thisSecond++;
  }

  /** An I2 has failed after its Diffie-Hellman operation. */
  countBadI2(now: Millis): void {
    if (!this.#badI2s.take(now)) this.#hardUntil = now + badI2s.hardFor;
  }

  /** The least difficulty whose solution is worth any work now. */
  leastDifficulty(now: Millis): number {
    return now < this.#hardUntil ? badI2s.bits : 0;
  }

  /** The difficulty for a new R1. */
  difficulty(now: Millis): number {
    this.#advance(now);
    const byRate = difficulties.find(({ from }) => Math.max(this.#thisSecond, this.#lastSecond) >= from)?.bits ?? 0;
    return Math.max(byRate, this.leastDifficulty(now));
  }

  allowsR1(caller: Caller, address: IpAddress, now: Millis): boolean {
    let hash = 0;
    for (let i = 0; i < address.length; i++) hash = (hash * 31 + address.charCodeAt(i)) % BUCKETS;
    const id = `${caller} ${hash}`;
    let bucket = this.#buckets.get(id);
    if (!bucket) this.#buckets.set(id, bucket = new TokenBucket(r1Rates[caller], r1Rates[caller]));
    return bucket.take(now);
  }

  #advance(now: Millis): void {
    const second = Math.floor(now / seconds(1));
    if (second === this.#second) return;
    this.#lastSecond = second === this.#second + 1 ? this.#thisSecond : 0;
    this.#thisSecond = 0;
    this.#second = second;
  }
}
