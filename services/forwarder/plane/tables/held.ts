import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import type { Clock, Millis, Timer } from "../../../../shared/runtime/clock.ts";
import type { Counters } from "../../../../shared/runtime/counters.ts";

export interface HoldLimits {
  readonly queues: number;
  readonly packetsEach: number;
  readonly bytesEach: number;
  readonly bytes: number;
  /** How long a packet may wait before it expires. */
  readonly patience: Millis;
  /** How often `remind` is called for each queue, and packets are checked for age. */
  readonly interval: Millis;
  /** The reason under which packets beyond these limits are counted. */
  readonly overflow: DropReason;
}

const MIB = 1024 * 1024;

export const OUTGOING_ROOM = {
  queues: 4096,
  packetsEach: 1024,
  bytesEach: 2 * MIB,
  bytes: 16 * MIB,
  overflow: "hold-full",
} as const;

export const LSI_ROOM: HoldLimits = { ...OUTGOING_ROOM, queues: 64, bytes: MIB, patience: 1000, interval: 500 };

/** A hub answers who has an address within 2 s. */
export const MEMBER_ROOM: HoldLimits = { ...LSI_ROOM, queues: 256, patience: 2500 };

export interface HoldEvents<Owner, Packet> {
  expired(packet: Packet, owner: Owner): void;
  /** Called at each interval for a queue that still has packets. */
  remind?(owner: Owner, age: Millis): void;
}

interface Queue<Owner, Packet> {
  readonly owner: Owner;
  readonly packets: { packet: Packet; since: Millis }[];
  readonly since: Millis;
  bytes: number;
  timer: Timer;
}

/** Bounded queues of packets that wait for something: an SA, a path, credit, an LSI. */
export class Held<Owner, Packet extends { readonly bytes: Uint8Array }> {
  readonly #queues = new Map<string | number, Queue<Owner, Packet>>();
  #bytes = 0;

  constructor(
    private readonly environment: { readonly clock: Clock; readonly counters: Counters },
    private readonly limits: HoldLimits,
    private readonly events: HoldEvents<Owner, Packet>,
  ) {}

  has(name: string | number): boolean {
    return this.#queues.has(name);
  }

  /** The names of the queues, the oldest first. */
  names(most = Infinity): (string | number)[] {
    return this.#queues.keys().take(most).toArray();
  }

  /** Says whether a packet of this size would be kept, and counts it as dropped if not. */
  admits(name: string | number, size: number): boolean {
    const { limits } = this;
    const queue = this.#queues.get(name);
    const fits = this.#bytes + size <= limits.bytes &&
      (queue
        ? queue.packets.length < limits.packetsEach && queue.bytes + size <= limits.bytesEach
        : this.#queues.size < limits.queues);
    if (!fits) this.environment.counters.drop(limits.overflow);
    return fits;
  }

  /** Keeps a packet that `admits` has let in. */
  add(name: string | number, owner: Owner, packet: Packet): void {
    const since = this.environment.clock.now();
    let queue = this.#queues.get(name);
    if (!queue) this.#queues.set(name, queue = { owner, packets: [], since, bytes: 0, timer: this.#schedule(name) });
    queue.packets.push({ packet, since });
    queue.bytes += packet.bytes.length;
    this.#bytes += packet.bytes.length;
  }

  /** Offers a queue's packets in order, until `take` declines one. */
  release(name: string | number, take: (packet: Packet, since: Millis) => boolean): void {
    const queue = this.#queues.get(name);
    if (!queue) return;
    while (queue.packets.length > 0 && take(queue.packets[0].packet, queue.packets[0].since)) {
      const size = queue.packets.shift()!.packet.bytes.length;
      queue.bytes -= size;
      this.#bytes -= size;
    }
    this.#endIfEmpty(name, queue);
  }

  /** Offers each of a queue's packets, and keeps those that `take` declines. */
  sift(name: string | number, take: (packet: Packet) => boolean): void {
    const queue = this.#queues.get(name);
    if (!queue) return;
    for (const held of queue.packets.splice(0)) {
      if (!take(held.packet)) {
        queue.packets.push(held);
        continue;
      }
      queue.bytes -= held.packet.bytes.length;
      this.#bytes -= held.packet.bytes.length;
    }
    this.#endIfEmpty(name, queue);
  }

  #endIfEmpty(name: string | number, queue: Queue<Owner, Packet>): void {
    if (queue.packets.length > 0) return;
    queue.timer.cancel();
    this.#queues.delete(name);
  }

  #schedule(name: string | number): Timer {
    return this.environment.clock.after(this.limits.interval, () => {
      const now = this.environment.clock.now();
      const queue = this.#queues.get(name)!;
      queue.timer = this.#schedule(name);
      this.release(name, (packet, since) => {
        if (now - since < this.limits.patience) return false;
        this.events.expired(packet, queue.owner);
        return true;
      });
      if (this.has(name)) this.events.remind?.(queue.owner, now - queue.since);
    });
  }
}
