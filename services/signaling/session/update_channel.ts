import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { TlvList } from "../../../shared/wire/packet.ts";
import { SEQ } from "../../../shared/wire/parameters/base.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import type { Arrival, Way } from "../core/way.ts";
import type { PeerLink } from "./peer_link.ts";

/** The first wait is twice the round trip (RFC 7401 §6.11), within these bounds, and grows by half each time. */
const wait = { least: 50, firstMost: seconds(1), most: seconds(2) };
/** After this long without an ACK, the peer may have lost the association. */
const PATIENCE = seconds(3);
/** How far behind the newest Update ID an older one is still told from a duplicate. */
const WINDOW = 1024;
const MAX_OUTSTANDING = 256;

export interface OutgoingUpdate {
  readonly parameters: TlvList;
  /** The ways for each transmission, counted from 0. By default those of `Routes.ways`. */
  ways?(attempt: number): readonly Way[];
  /** Gives up in silence after this long. Without it, an UPDATE is sent for as long as the session lasts. */
  readonly lifetime?: Millis;
  /** The UPDATE that this one says again. While that is unanswered, its backoff goes on. */
  readonly repeats?: Sent;
  /** Retransmission is left to the caller. */
  readonly once?: boolean;
  acknowledged?(contents: Parameters, arrival: Arrival): void;
}

export interface Sent {
  readonly isOutstanding: boolean;
  readonly attempts: number;
  /** Transmits it now, without waiting for its timer. */
  resend(): void;
  cancel(): void;
}

interface Outstanding {
  readonly update: OutgoingUpdate;
  readonly sentAt: Millis;
  attempts: number;
  timer?: Timer;
}

export interface UpdateChannelOwner {
  /** An UPDATE that must get through has long been unanswered, so the peer may have lost the association. */
  doubt(): void;
}

/** SEQ and ACK: numbers and retransmits this host's UPDATEs, and tells the peer's new ones from old (RFC 7401 §6.11). */
export class UpdateChannel {
  readonly #link: PeerLink;
  readonly #owner: UpdateChannelOwner;
  #outstanding?: Map<number, Outstanding>;
  #nextId = 0;
  #roundTrip?: Millis;
  #newestSeen = -1;
  /** Bit n is set if the ID n before the newest has been processed. */
  #seen = 0n;

  constructor(link: PeerLink, owner: UpdateChannelOwner) {
    this.#link = link;
    this.#owner = owner;
  }

  /** The Update ID that has not been used yet. */
  get nextId(): number {
    return this.#nextId;
  }

  get roundTrip(): Millis | undefined {
    return this.#roundTrip;
  }

  /** The time to wait for the answer to the `attempt`th transmission of a packet. */
  timeout(attempt: number): Millis {
    const first = Math.min(Math.max(2 * (this.#roundTrip ?? 0), wait.least), wait.firstMost);
    return Math.min(first * 1.5 ** attempt, wait.most);
  }

  /** Takes one more sample of the round trip. */
  measured(roundTrip: Millis): void {
    this.#roundTrip = this.#roundTrip === undefined ? roundTrip : 0.75 * this.#roundTrip + 0.25 * roundTrip;
  }

  send(update: OutgoingUpdate): Sent {
    const { routes, context, replica: { lateness } } = this.#link;
    const { clock, counters } = context;
    const id = this.#nextId;
    const packets = this.#link.sealWithPieces("UPDATE", [SEQ.of(id), ...update.parameters]);
    const entry: Outstanding = { update, sentAt: clock.now(), attempts: 0 };
    const backoff = update.repeats?.isOutstanding ? update.repeats.attempts : 0;
    let onTcp = false;
    const transmit = (): void => {
      const ways = (update.ways ?? ((attempt) => routes.ways(attempt)))(entry.attempts++);
      // RFC 6261 §4.2: what TCP has taken is not sent again, unless the connection has failed.
      const unsent = ways.filter(({ carrier }) => !(onTcp && carrier === "tcp"));
      for (const packet of packets) routes.send(packet, unsent);
      onTcp = ways.some(({ carrier }) => carrier === "tcp");
    };
    const expire = (): void => {
      const age = clock.now() - entry.sentAt;
      if (age >= (update.lifetime ?? Infinity)) return this.#cancel(id);
      if (!update.once) {
        if (entry.attempts > 0) counters.count("update-retransmissions");
        transmit();
      }
      entry.timer = lateness.retryAfter(
        update.once ? update.lifetime! - age : this.timeout(backoff + entry.attempts - 1),
        expire,
      );
      if (update.lifetime === undefined && age >= Math.max(PATIENCE, 4 * lateness.leastWait)) this.#owner.doubt();
    };
    this.#nextId = id + 1 >>> 0;
    const outstanding = this.#outstanding ??= new Map();
    if (outstanding.size >= MAX_OUTSTANDING) this.#cancel(outstanding.keys().next().value!);
    outstanding.set(id, entry);
    if (update.once) transmit();
    expire();
    return {
      get isOutstanding(): boolean {
        return outstanding.has(id);
      },
      get attempts(): number {
        return backoff + entry.attempts;
      },
      resend: () => void (outstanding.has(id) && transmit()),
      cancel: () => this.#cancel(id),
    };
  }

  awaits(id: number): boolean {
    return this.#outstanding?.has(id) ?? false;
  }

  /** RFC 7401 §6.12.2. */
  acknowledge(id: number, contents: Parameters, arrival: Arrival): void {
    const entry = this.#outstanding?.get(id);
    if (!entry) return;
    this.#cancel(id);
    // After a retransmission the time says little, but it must count for something or a slow peer is never learnt.
    const took = this.#link.context.clock.now() - entry.sentAt;
    this.measured(entry.attempts === 1 ? took : Math.min(took, 2 * this.timeout(0)));
    entry.update.acknowledged?.(contents, arrival);
  }

  /** RFC 7401 §6.12.1. IDs wrap, and checks on dead paths leave gaps, so any ID ahead of the newest is new. */
  classify(id: number): "new" | "duplicate" | "too-old" {
    const behind = this.#newestSeen - id | 0;
    if (behind < 0) return "new";
    if (behind >= WINDOW) return "too-old";
    return (this.#seen >> BigInt(behind) & 1n) === 1n ? "duplicate" : "new";
  }

  record(id: number): void {
    const ahead = id - this.#newestSeen | 0;
    if (ahead <= 0) return void (this.#seen |= 1n << BigInt(-ahead));
    this.#seen = BigInt.asUintN(WINDOW, this.#seen << BigInt(Math.min(ahead, WINDOW)) | 1n);
    this.#newestSeen = id;
  }

  cancelAll(): void {
    for (const id of this.#outstanding?.keys() ?? []) this.#cancel(id);
  }

  #cancel(id: number): void {
    this.#outstanding?.get(id)?.timer?.cancel();
    this.#outstanding?.delete(id);
  }
}

/** Whether Update ID `a` comes after `b`, in the circular order. */
export function isLater(a: number, b: number | undefined): boolean {
  return b === undefined || (a - b | 0) > 0;
}
