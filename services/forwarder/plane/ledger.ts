import type { Millis } from "../../../shared/runtime/clock.ts";
import { lock, unlock } from "./lock.ts";

/** RFC 8046 §5.6.2. */
const CREDIT_AGING_FACTOR = 7 / 8;
const CREDIT_AGING_INTERVAL: Millis = 5000;

const CREDIT = 1;
const AGED_AT = 2;
const SENT = 3;
const RECEIVED = 4;

export const LEDGER_BYTES = 5 * 8;
/** An outbound SA's memory: the last sequence number that it has used. */
export const COUNTER_BYTES = 8;

/**
 * An association's credit and byte counts, in memory that all threads share. Its lock also guards the sequence counters
 * and replay windows of the association's SAs. The control thread only reads.
 */
export class Ledger {
  readonly #numbers: Float64Array;
  readonly #lock: Int32Array | undefined;

  constructor(readonly memory: SharedArrayBuffer, shared: boolean) {
    this.#numbers = new Float64Array(memory);
    this.#lock = shared ? new Int32Array(memory, 0, 1) : undefined;
  }

  get sent(): number {
    return this.#numbers[SENT];
  }

  get received(): number {
    return this.#numbers[RECEIVED];
  }

  lock(): void {
    if (this.#lock !== undefined) lock(this.#lock, 0);
  }

  unlock(): void {
    if (this.#lock !== undefined) unlock(this.#lock, 0);
  }

  /** Returns the first of `count` sequence numbers that no other thread will get, and counts `bytes` as traffic. */
  draw(counter: Float64Array, count: number, bytes: number): number {
    this.lock();
    const first = counter[0] + 1;
    counter[0] += count;
    this.#numbers[SENT] += bytes;
    this.unlock();
    return first;
  }

  /** Books an authentic packet. The caller holds the lock. */
  earn(credit: number, traffic: number, now: Millis): void {
    this.#age(now);
    this.#numbers[CREDIT] += credit;
    this.#numbers[RECEIVED] += traffic;
  }

  /** Takes `bytes` from the credit if it covers them (RFC 8046 §5.6.1). */
  pay(bytes: number, now: Millis): boolean {
    this.lock();
    this.#age(now);
    const covered = this.#numbers[CREDIT] >= bytes;
    if (covered) this.#numbers[CREDIT] -= bytes;
    this.unlock();
    return covered;
  }

  #age(now: Millis): void {
    const numbers = this.#numbers;
    if (now - numbers[AGED_AT] < CREDIT_AGING_INTERVAL) return;
    const intervals = Math.floor((now - numbers[AGED_AT]) / CREDIT_AGING_INTERVAL);
    numbers[CREDIT] *= CREDIT_AGING_FACTOR ** intervals;
    numbers[AGED_AT] += intervals * CREDIT_AGING_INTERVAL;
  }
}
