import { lock, unlock } from "./lock.ts";
import { mix } from "./words.ts";

/** What is known of a flow, as bits. */
export const Flow = { KNOWN: 1, OPENED_HERE: 2, IPV4: 4 } as const;

const TAG = 0;
const PORTS = 1;
/** The protocol times 256, plus the Flow bits. */
const STATE = 2;
const SEEN = 3;
const ENTRY_WORDS = 4;
/** The flows in one bucket. */
const WAYS = 7;
/** A bucket's last entry holds its lock. */
const BUCKET_WORDS = (WAYS + 1) * ENTRY_WORDS;

/** `buckets` is a power of two, and each holds seven flows. */
export function flowMemory(buckets: number): SharedArrayBuffer {
  return new SharedArrayBuffer(buckets * BUCKET_WORDS * 4);
}

/**
 * The recent flows of all associations, in a fixed table that all threads share. A full bucket forgets its oldest flow,
 * but never one that a local program opened for one that a peer did. Times are whole seconds.
 */
export class FlowTable {
  /** Seconds since the flow that `find` last found was stored or refreshed. */
  age = 0;
  readonly #words: Int32Array;
  readonly #mask: number;
  readonly #shared: boolean;

  constructor(memory: SharedArrayBuffer, shared: boolean) {
    this.#words = new Int32Array(memory);
    this.#mask = this.#words.length / BUCKET_WORDS - 1;
    this.#shared = shared;
  }

  /** Returns the Flow bits, or 0. `ports` is the local port times 65,536 plus the peer's. */
  find(tag: number, protocol: number, ports: number, now: number): number {
    const bucket = this.#lockBucket(tag, ports);
    const entry = this.#entry(bucket, tag, protocol, ports);
    const bits = entry < 0 ? 0 : this.#words[entry + STATE] & 0xff;
    this.age = entry < 0 ? 0 : now - this.#words[entry + SEEN];
    this.#unlockBucket(bucket);
    return bits;
  }

  store(tag: number, protocol: number, ports: number, bits: number, now: number): void {
    const bucket = this.#lockBucket(tag, ports);
    let entry = this.#entry(bucket, tag, protocol, ports);
    if (entry < 0) entry = this.#victim(bucket, bits, now);
    if (entry >= 0) {
      this.#words[entry + TAG] = tag;
      this.#words[entry + PORTS] = ports;
      this.#words[entry + STATE] = protocol << 8 | bits;
      this.#words[entry + SEEN] = now;
    }
    this.#unlockBucket(bucket);
  }

  /** Locks the bucket of a flow, and returns its first word. */
  #lockBucket(tag: number, ports: number): number {
    const bucket = (mix(tag, ports) & this.#mask) * BUCKET_WORDS;
    if (this.#shared) lock(this.#words, bucket + WAYS * ENTRY_WORDS);
    return bucket;
  }

  #unlockBucket(bucket: number): void {
    if (this.#shared) unlock(this.#words, bucket + WAYS * ENTRY_WORDS);
  }

  #entry(bucket: number, tag: number, protocol: number, ports: number): number {
    const words = this.#words;
    for (let entry = bucket; entry < bucket + WAYS * ENTRY_WORDS; entry += ENTRY_WORDS) {
      if (words[entry + PORTS] === ports && words[entry + TAG] === tag && words[entry + STATE] >> 8 === protocol) {
        return entry;
      }
    }
    return -1;
  }

  /** The entry that a new flow takes, or -1 if all are protected from it. */
  #victim(bucket: number, bits: number, now: number): number {
    const words = this.#words;
    let victim = -1;
    let greatestAge = -1;
    for (let entry = bucket; entry < bucket + WAYS * ENTRY_WORDS; entry += ENTRY_WORDS) {
      if (words[entry + STATE] === 0) return entry;
      const age = now - words[entry + SEEN];
      const shielded = words[entry + STATE] & ~bits & Flow.OPENED_HERE && age <= FLOW_SECONDS;
      if (!shielded && age > greatestAge) {
        victim = entry;
        greatestAge = age;
      }
    }
    return victim;
  }
}

/** How long a silent flow is sure to be remembered, and UDP and ICMP answers are let in. */
export const FLOW_SECONDS = 180;
