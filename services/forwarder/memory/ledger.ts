import type { Millis } from "../../../shared/runtime/clock.ts";
import { Cell, type Cells } from "./cells.ts";
import { lock, unlock } from "./lock.ts";

/** Credit shrinks by this factor at each interval (RFC 8046 §5.6.2). */
const CREDIT_AGING_FACTOR = 7 / 8;
const CREDIT_AGING_INTERVAL: Millis = 5000;

/** Indexes of the ledger's fields among its cell's 64-bit numbers. Number 0 holds the lock. */
const CREDIT = 1;
const AGED_AT = 2;
const SENT = 3;
const RECEIVED = 4;
/** Credit that only HIP packets can spend. Below zero it is a debt, which ordinary credit repays. */
const SIGNALING = 5;

/** The last sequence number that an outbound SA has used. */
export class SequenceCounter extends Cell {
  /** Returns the first of the next `count`. The caller holds the association's lock. */
  advance(count: number): number {
    return (this.numbers[this.word >> 1] += count) - count + 1;
  }
}

/**
 * An association's credit and byte counts. Its lock also guards the sequence counters and replay windows of the
 * association's SAs. The control thread only reads.
 */
export class Ledger extends Cell {
  constructor(cells: Cells, cell: number, private readonly shared: boolean) {
    super(cells, cell);
  }

  get sent(): number {
    return this.numbers[(this.word >> 1) + SENT];
  }

  get received(): number {
    return this.numbers[(this.word >> 1) + RECEIVED];
  }

  lock(): void {
    if (this.shared) lock(this.words, this.word);
  }

  unlock(): void {
    if (this.shared) unlock(this.words, this.word);
  }

  /** Returns the first of `count` sequence numbers that no other thread will get, and counts `bytes` as traffic. */
  draw(counter: SequenceCounter, count: number, bytes: number): number {
    this.lock();
    const first = counter.advance(count);
    this.numbers[(this.word >> 1) + SENT] += bytes;
    this.unlock();
    return first;
  }

  /** Books an authentic ESP packet. The caller holds the lock. */
  earn(credit: number, traffic: number, now: Millis): void {
    const at = this.word >> 1;
    this.#age(at, now);
    this.numbers[at + CREDIT] += credit;
    this.numbers[at + RECEIVED] += traffic;
    this.#repayDebt(at);
  }

  /** Books a HIP packet that came in the clear. It may be forged, so it pays for as many bytes of signaling and no data. */
  earnForSignaling(bytes: number, now: Millis): void {
    const at = this.word >> 1;
    this.lock();
    this.#age(at, now);
    this.numbers[at + SIGNALING] += bytes;
    this.unlock();
  }

  /** Takes `bytes` from the credit if it covers them (RFC 8046 §5.6.1). */
  pay(bytes: number, now: Millis): boolean {
    const at = this.word >> 1;
    this.lock();
    this.#age(at, now);
    const covered = this.numbers[at + CREDIT] >= bytes;
    if (covered) this.numbers[at + CREDIT] -= bytes;
    this.unlock();
    return covered;
  }

  /**
   * Takes `bytes` for a HIP packet, unless the debt has already reached `overdraft`. An address can only be verified by
   * sending to it, so signaling may go into debt where data may not.
   */
  borrow(bytes: number, overdraft: number, now: Millis): boolean {
    const at = this.word >> 1;
    this.lock();
    this.#age(at, now);
    const allowed = this.numbers[at + SIGNALING] > -overdraft;
    if (allowed) this.numbers[at + SIGNALING] -= bytes;
    this.#repayDebt(at);
    this.unlock();
    return allowed;
  }

  #repayDebt(at: number): void {
    const { numbers } = this;
    if (numbers[at + SIGNALING] >= 0) return;
    const repaid = Math.min(numbers[at + CREDIT], -numbers[at + SIGNALING]);
    numbers[at + CREDIT] -= repaid;
    numbers[at + SIGNALING] += repaid;
  }

  /** Credit fades with time. A debt does not: only the peer's packets repay it. */
  #age(at: number, now: Millis): void {
    const { numbers } = this;
    if (now - numbers[at + AGED_AT] < CREDIT_AGING_INTERVAL) return;
    const intervals = Math.floor((now - numbers[at + AGED_AT]) / CREDIT_AGING_INTERVAL);
    const factor = CREDIT_AGING_FACTOR ** intervals;
    numbers[at + CREDIT] *= factor;
    numbers[at + SIGNALING] = Math.min(numbers[at + SIGNALING], numbers[at + SIGNALING] * factor);
    numbers[at + AGED_AT] += intervals * CREDIT_AGING_INTERVAL;
  }
}
