import { MAX_PAIRS } from "../../../shared/bus/contract/association_key.ts";
import type { Sa, Spi } from "../../../shared/bus/contract/forwarder.ts";
import type { KemKey } from "../../../shared/crypto/hybrid.ts";
import type { Path } from "../../../shared/net/path.ts";
import { ESP_INFO, type EspInfo } from "../../../shared/wire/parameters/base.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import type { DhKey } from "../core/diffie_hellman.ts";
import type { PeerLink } from "./peer_link.ts";

/** An UPDATE that was delayed across a rekey still names one of the peer's earlier SPIs. */
const FORMER_SPIS = 8;

interface Sas {
  readonly inbound: Sa;
  readonly outbound: Sa;
}

export interface Pair {
  readonly id: number;
  readonly path?: Path;
  /** Absent while the pair is being made. */
  current?: Sas;
  formerSpis: Spi[];
  negotiation?: Negotiation;
}

/** A rekey, or the making of a pair. Keys are drawn once both ESP_INFOs are known, and used once ours is ACKed. */
export interface Negotiation {
  readonly own: EspInfo;
  /** This host's new Diffie-Hellman key, or else the old one, for a peer that brings a new one (RFC 7402 §6.10). */
  readonly dh?: DhKey;
  readonly isNewDh?: boolean;
  /** Present if this host has asked for new hybrid keys. */
  readonly kemKey?: KemKey;
  acknowledged: boolean;
  drawn?: Sas;
}

/** The association's table of SAs, which outlasts its sessions. */
export interface SaPairsOwner {
  newSpi(): Spi;
  /** Keeps inbound SAs that have been replaced for a while, for packets on their way. */
  retire(...inbound: Sa[]): void;
}

/** The table of a session's SA pairs. The base exchange makes the first, and `Rekeying` changes them. */
export class SaPairs {
  all: readonly Pair[] = [];
  readonly #link: PeerLink;
  readonly #owner: SaPairsOwner;
  #firstIndex = 0;

  constructor(link: PeerLink, owner: SaPairsOwner) {
    this.#link = link;
    this.#owner = owner;
  }

  /** The inbound SA of each pair, and those that are about to replace them. */
  get inbound(): Sa[] {
    return this.#withDrawn().map(({ inbound }) => inbound);
  }

  get outbound(): Sa[] {
    return this.all.flatMap(({ current }) => current?.outbound ?? []);
  }

  /** The SPIs of each pair, and those that are about to replace them. */
  get spis(): { inboundSpi: Spi; outboundSpi: Spi }[] {
    return this.#withDrawn().map(({ inbound, outbound }) => ({ inboundSpi: inbound.spi, outboundSpi: outbound.spi }));
  }

  get isFull(): boolean {
    return this.all.length >= MAX_PAIRS;
  }

  newSpi(): Spi {
    return this.#owner.newSpi();
  }

  view(): { pair: number; path?: Path }[] {
    return this.all.filter(({ current }) => current).map(({ id, path }) => ({ pair: id, path }));
  }

  byId(id: number): Pair | undefined {
    return this.all.find((pair) => pair.id === id);
  }

  /** The pair on which this host sends, has sent or is about to send to an SPI. */
  byPeerSpi(spi: Spi): Pair | undefined {
    return this.all.find(({ current, negotiation, formerSpis }) =>
      current?.outbound.spi === spi || negotiation?.drawn?.outbound.spi === spi || formerSpis.includes(spi)
    );
  }

  /** The SPI that the peer is to send to on a pair. With `proposed`, the one that a negotiation has named. */
  inboundSpi(id: number, proposed = false): Spi | undefined {
    const pair = this.byId(id);
    return proposed && pair?.negotiation?.own.newSpi || pair?.current?.inbound.spi;
  }

  /** An ESP_INFO that changes nothing, for middleboxes (RFC 8046 §3.2.1). */
  gratuitousInfo(id?: number): Tlv | undefined {
    const spi = (id === undefined ? undefined : this.inboundSpi(id)) ?? this.inbound.at(0)?.spi;
    return spi ? ESP_INFO.of({ keymatIndex: this.#link.keys.nextIndex, oldSpi: spi, newSpi: spi }) : undefined;
  }

  /** Makes the base exchange's pair, with its keys if they can be drawn yet. Its outbound SPI is not known. */
  proposeFirst(keymatIndex: number = this.#link.keys.nextIndex): void {
    const own = { keymatIndex, oldSpi: 0, newSpi: this.#owner.newSpi() };
    const drawn = this.#link.keys.isReady ? this.#drawFirst(own) : undefined;
    this.#firstIndex = keymatIndex;
    this.add(0, this.#link.routes.exchangePath).negotiation = { own, acknowledged: true, drawn };
  }

  firstInfo(): Tlv {
    return ESP_INFO.of({ keymatIndex: this.#firstIndex, oldSpi: 0, newSpi: this.inboundSpi(0, true)! });
  }

  /** Takes the SPI of I2 or R2. The KEYMAT Index is I2's, whatever R2 says (RFC 7402 §6.6). */
  acceptFirst({ oldSpi, newSpi }: EspInfo): boolean {
    if (oldSpi !== 0 || newSpi === 0) return false;
    const [pair] = this.all;
    const negotiation = pair.negotiation!;
    (negotiation.drawn ??= this.#drawFirst(negotiation.own)).outbound.spi = newSpi;
    this.promote(pair);
    return true;
  }

  /** Adds a pair that has no SAs yet. Without an `id` it takes the lowest that is free. */
  add(id: number | undefined, path?: Path): Pair {
    id ??= [...Array(MAX_PAIRS + 1).keys()].find((free) => free > 0 && !this.byId(free))!;
    const pair = { id, path, formerSpis: [] };
    // Unlike `push`, this leaves no spare room in the array: 128 bytes less for each association.
    this.all = this.all.concat(pair);
    return pair;
  }

  /** Puts the SAs that a negotiation has drawn in the place of the pair's own. */
  promote(pair: Pair): void {
    if (pair.current) {
      this.#owner.retire(pair.current.inbound);
      pair.formerSpis = [...pair.formerSpis, pair.current.outbound.spi].slice(-FORMER_SPIS);
    }
    pair.current = pair.negotiation!.drawn;
    pair.negotiation = undefined;
  }

  remove(pair: Pair): void {
    this.all = this.all.filter((other) => other !== pair);
    if (pair.current) this.#owner.retire(pair.current.inbound);
  }

  forgetOutboundKeys(): void {
    for (const pair of this.all) {
      pair.current &&= { ...pair.current, outbound: { pair: pair.id, spi: pair.current.outbound.spi } };
    }
  }

  #drawFirst({ keymatIndex, newSpi }: EspInfo): Sas {
    const keys = this.#link.keys.draw(keymatIndex);
    return { inbound: keys.inbound(0, newSpi), outbound: keys.outbound(0, 0) };
  }

  #withDrawn(): Sas[] {
    return this.all.flatMap(({ current, negotiation }) => [current, negotiation?.drawn]).filter((sas) => !!sas);
  }
}
