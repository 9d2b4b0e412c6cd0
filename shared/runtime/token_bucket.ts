import type { Millis } from "./clock.ts";

/** Allows `perSecond` events a second on average, and `burst` at once. */
export class TokenBucket {
  readonly #perMilli: number;
  readonly #burst: number;
  #tokens: number;
  #filledAt: Millis = 0;

  constructor(perSecond: number, burst: number) {
    this.#perMilli = perSecond / 1000;
    this.#burst = this.#tokens = burst;
  }

  /** Whether `take` would succeed. */
  has(now: Millis): boolean {
    this.#tokens = Math.min(this.#burst, this.#tokens + (now - this.#filledAt) * this.#perMilli);
    this.#filledAt = now;
    return this.#tokens >= 1;
  }

  take(now: Millis): boolean {
    if (!this.has(now)) return false;
    this.#tokens--;
    return true;
  }
}

const HASHED_BUCKETS = 16_384;

/** A bucket for each sender. Senders share a fixed number of them by a keyed hash, so that they cannot grow a table. */
export class HashedBuckets {
  readonly #buckets = new Map<number, TokenBucket>();

  constructor(private readonly perSecond: number, private readonly burst: number, private readonly key: Uint8Array) {}

  has(sender: string, now: Millis): boolean {
    return this.#buckets.get(this.#indexOf(sender))?.has(now) ?? true;
  }

  take(sender: string, now: Millis): boolean {
    const index = this.#indexOf(sender);
    if (!this.#buckets.has(index)) this.#buckets.set(index, new TokenBucket(this.perSecond, this.burst));
    return this.#buckets.get(index)!.take(now);
  }

  /** FNV-1a, from the key. */
  #indexOf(sender: string): number {
    let hash = this.key.reduce((sum, byte) => sum << 8 | byte, 0);
    for (let i = 0; i < sender.length; i++) hash = Math.imul(hash ^ sender.charCodeAt(i), 0x01000193);
    return (hash >>> 18) % HASHED_BUCKETS;
  }
}
