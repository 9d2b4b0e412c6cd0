import { concatBytes, createView } from "@noble/ciphers/utils.js";

const TCP_HEADER_BYTES = 20;
const SYN = 0x02;
const MAX_EARLY_SEGMENTS = 256;

/** One direction of an ESP-TCP signaling connection (RFC 6261 §4.2), cut into HIP packets by their length fields. */
export class SignalingStream {
  #initial?: number;
  #next?: number;
  #buffer = new Uint8Array();
  /** Segments that wait for a gap to be filled, by sequence number. */
  readonly #early = new Map<number, Uint8Array>();

  /** The HIP packets that this TCP segment completes. */
  add(segment: Uint8Array): Uint8Array[] {
    if (segment.length < TCP_HEADER_BYTES) return [];
    let sequence = createView(segment).getUint32(4);
    if (segment[13] & SYN) {
      if (sequence !== this.#initial) this.#restart(sequence);
      sequence = (sequence + 1) >>> 0;
    }
    const data = segment.subarray((segment[12] >> 4) * 4);
    if (data.length === 0) return [];
    this.#next ??= sequence;
    const known = this.#early.get(sequence)?.length ?? 0;
    if (data.length > known && (this.#early.size < MAX_EARLY_SEGMENTS || sequence === this.#next)) {
      this.#early.set(sequence, data);
    }
    while (this.#appendOne(this.#next));
    return this.#takePackets();
  }

  #restart(initial: number): void {
    this.#initial = initial;
    this.#next = (initial + 1) >>> 0;
    this.#buffer = new Uint8Array();
    this.#early.clear();
  }

  #appendOne(next: number): boolean {
    for (const [sequence, data] of this.#early) {
      const seen = (next - sequence) | 0;
      if (seen < 0) continue;
      const fresh = data.subarray(seen);
      this.#early.delete(sequence);
      this.#buffer = concatBytes(this.#buffer, fresh);
      this.#next = (next + fresh.length) >>> 0;
      return true;
    }
    return false;
  }

  #takePackets(): Uint8Array[] {
    const packets = [];
    while (this.#buffer.length >= 2 && this.#buffer.length >= (this.#buffer[1] + 1) * 8) {
      const length = (this.#buffer[1] + 1) * 8;
      packets.push(this.#buffer.subarray(0, length));
      this.#buffer = this.#buffer.subarray(length);
    }
    return packets;
  }
}
