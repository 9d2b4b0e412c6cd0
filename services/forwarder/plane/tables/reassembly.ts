import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import type { Millis, Timer } from "../../../../shared/runtime/clock.ts";
import { IPV4_HEADER_BYTES, MAX_IP_BYTES } from "../../packet/headers.ts";
import { Ecn, ECN_BITS } from "../../packet/traffic_class.ts";
import type { Environment } from "../environment.ts";

const MAX_DATAGRAMS = 128;
const MAX_DATAGRAMS_OF_ONE = 16;
const MAX_FRAGMENTS = 160;
const PATIENCE: Millis = 5000;

export interface Fragment {
  /** A hash of the two hosts. Each owner has its own bound, so that it cannot crowd out the others. */
  readonly owner: number;
  readonly id: number;
  readonly protocol: number;
  readonly offset: number;
  readonly more: boolean;
  readonly data: Uint8Array;
  readonly trafficClass: number;
}

interface Datagram {
  readonly owner: number;
  readonly fragments: Fragment[];
  readonly timer: Timer;
}

/** Puts fragments together, so that filtering and translation see whole packets. An overlap spoils its datagram. */
export class Reassembly {
  /** Of the datagram that was last completed: its first fragment's, with CE if any had that (RFC 3168 §5.3). */
  trafficClass = 0;
  readonly #environment: Environment;
  readonly #datagrams = new Map<string, Datagram>();

  constructor(environment: Environment) {
    this.#environment = environment;
  }

  /** Returns the payload when its last piece has come. */
  add(fragment: Fragment): Uint8Array | undefined {
    const name = `${fragment.owner} ${fragment.protocol} ${fragment.id}`;
    const { fragments } = this.#datagrams.get(name) ?? this.#begin(name, fragment.owner);
    fragments.push(fragment);
    fragments.sort((a, b) => a.offset - b.offset);
    let end = 0;
    let whole = true;
    for (const [i, { offset, more, data }] of fragments.entries()) {
      const wrong = offset < end || (!more && i < fragments.length - 1) || i === MAX_FRAGMENTS;
      whole &&= offset === end;
      end = offset + data.length;
      if (wrong || end > MAX_IP_BYTES - IPV4_HEADER_BYTES) return void this.#end(name, "bad-fragment");
    }
    if (!whole || fragments.at(-1)!.more) return undefined;
    this.#end(name);
    const congested = fragments.some(({ trafficClass }) => (trafficClass & ECN_BITS) === Ecn.CE);
    this.trafficClass = fragments[0].trafficClass | (congested ? Ecn.CE : 0);
    const payload = new Uint8Array(end);
    for (const { offset, data } of fragments) payload.set(data, offset);
    return payload;
  }

  #begin(name: string, owner: number): Datagram {
    const names = [...this.#datagrams.keys()];
    const own = names.filter((other) => this.#datagrams.get(other)!.owner === owner);
    if (own.length >= MAX_DATAGRAMS_OF_ONE) this.#end(own[0], "fragment-missing");
    else if (names.length >= MAX_DATAGRAMS) this.#end(names[0], "fragment-missing");
    const timer = this.#environment.clock.after(PATIENCE, () => this.#end(name, "fragment-missing"));
    const datagram = { owner, fragments: [], timer };
    this.#datagrams.set(name, datagram);
    return datagram;
  }

  #end(name: string, dropReason?: DropReason): void {
    const { timer, fragments } = this.#datagrams.get(name)!;
    timer.cancel();
    this.#datagrams.delete(name);
    if (dropReason) this.#environment.counters.drop(dropReason, fragments.length);
  }
}
