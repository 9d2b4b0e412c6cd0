import { type AssociationKey, MAX_PAIRS } from "../../../shared/bus/contract/association_key.ts";
import { type Sa, type sasHeld, setSas, type Spi } from "../../../shared/bus/contract/forwarder.ts";
import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { hitToBytes } from "../../../shared/net/hit.ts";
import { seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { Replica } from "../core/replica.ts";
import { isHybridExchange } from "../session/peer_link.ts";
import type { Session } from "../session/session.ts";

/** A replaced inbound SA stays for packets still on their way, and for a peer that has missed the last ACK. */
const LINGER = seconds(30);
const MAX_LINGERING = 2 * MAX_PAIRS - 2;

export type HeldSas = BodyOf<typeof sasHeld>["associations"][number];

/** The association, as the source of SAs: those of its session, and the inbound one that its I2 has proposed. */
export interface SaTableOwner {
  readonly key: AssociationKey;
  readonly rights?: MemberRights;
  readonly session?: Session;
  readonly initiation?: { readonly inboundSas: readonly Sa[] };
}

/** Gathers an association's SAs, old and new, and keeps the forwarder's copy equal to them. */
export class SaTable {
  readonly #replica: Replica;
  readonly #owner: SaTableOwner;
  #adopted?: HeldSas;
  #lingering: Sa[] = [];
  #lingerTimer?: Timer;
  #installed: readonly Sa[] = [];
  /** The SPI that the forwarder sends to on the first pair. It goes on with that while a new session withholds its SAs. */
  #sendingTo?: Spi;

  constructor(replica: Replica, owner: SaTableOwner) {
    this.#replica = replica;
    this.#owner = owner;
  }

  /** SAs that an earlier replica made. They carry traffic until a new base exchange replaces them. */
  get adopted(): boolean {
    return this.#adopted !== undefined;
  }

  /** There are adopted SAs, and their keys are not hybrid. */
  get adoptedClassical(): boolean {
    return !!this.#adopted && !isHybridExchange(this.#adopted.exchange);
  }

  /** Whether the adopted SAs were made by that exchange. */
  hasAdopted(exchange: string): boolean {
    return this.#adopted?.exchange === exchange;
  }

  adopt(held: HeldSas): void {
    this.#adopted = held;
    this.#sendingTo = held.outbound.find(({ pair }) => pair === 0)?.spi;
    this.#reserve(held.inbound);
  }

  dropAdopted(): void {
    this.retire(...this.#adopted?.inbound ?? []);
    this.#adopted = undefined;
  }

  /** An SPI ends in the last byte of the peer's HIT, which decides the partition, so that two replicas never choose the same SPI. */
  newSpi(): Spi {
    const [replica, { peer }] = [this.#replica, this.#owner.key];
    for (;;) {
      const spi = (replica.randomUint32() << 8 | hitToBytes(peer)[15]) >>> 0;
      // RFC 4303 §2.1 reserves the values up to 255.
      if (spi > 0xff && !replica.inboundSpis.has(spi)) return spi;
    }
  }

  retire(...inbound: Sa[]): void {
    if (inbound.length === 0) return;
    this.#lingering = [...this.#lingering, ...inbound.map(({ pair, spi }) => ({ pair, spi }))].slice(-MAX_LINGERING);
    this.#lingerTimer?.cancel();
    this.#lingerTimer = this.#replica.context.clock.after(LINGER, () => {
      this.#lingering = [];
      this.install();
    });
  }

  install(): void {
    const { key, rights, session, initiation } = this.#owner;
    const { context, forwarder } = this.#replica;
    const current = session?.hasSas ? session : undefined;
    const inbound = [
      ...this.#lingering,
      ...this.#adopted?.inbound ?? [],
      ...current?.pairs.inbound ?? [],
      ...initiation?.inboundSas ?? [],
    ].slice(-4 * MAX_PAIRS);
    if (inbound.length === 0 && this.#installed.length === 0) return;
    const former = this.#sendingTo ? [{ pair: 0, spi: this.#sendingTo }] : [];
    const outbound = current?.withholdsSas ? former : current?.pairs.outbound ?? this.#adopted?.outbound ?? [];
    this.#sendingTo = outbound.find(({ pair }) => pair === 0)?.spi;
    const exchange = (current?.link ?? this.#adopted)?.exchange ?? "";
    const path = current ? current.link.routes.exchangePath : this.#adopted?.path;
    context.bus.send(setSas, { ...key, forwarder, inbound, outbound, exchange, path, rights });
    // A key meets one counter: outbound keys are sent once. If that message is lost, a miss leads to new ones.
    if (!current?.withholdsSas) current?.pairs.forgetOutboundKeys();
    this.#reserve(inbound);
  }

  /** Removes all SAs but those of the current session and exchange. */
  clear(): void {
    this.#forgetOld();
    this.install();
  }

  /** Forgets the SAs without telling the forwarder. */
  release(): void {
    this.#forgetOld();
    this.#reserve([]);
  }

  #forgetOld(): void {
    this.#lingerTimer?.cancel();
    this.#lingering = [];
    this.#adopted = undefined;
  }

  #reserve(inbound: readonly Sa[]): void {
    const { inboundSpis } = this.#replica;
    for (const { spi } of this.#installed) inboundSpis.delete(spi);
    for (const { spi } of inbound) inboundSpis.add(spi);
    this.#installed = inbound;
  }
}
