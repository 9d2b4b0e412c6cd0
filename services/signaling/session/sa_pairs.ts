import { MAX_PAIRS } from "../../../shared/bus/contract/association_key.ts";
import type { Sa, Spi } from "../../../shared/bus/contract/forwarder.ts";
import { type DhKey, generateDhKey } from "../../../shared/crypto/diffie_hellman.ts";
import { isGreaterHit } from "../../../shared/net/hit.ts";
import type { Path } from "../../../shared/net/path.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { type DhValue, DIFFIE_HELLMAN, ESP_INFO, type EspInfo } from "../../../shared/wire/parameters/base.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { drop, type Outcome } from "../outcome.ts";
import type { Reply } from "./reply.ts";
import type { Session } from "./session.ts";

/** A negotiation that takes longer is left to a new base exchange (RFC 7402 §6.8, step 5). */
const STALLED = seconds(5);
/** The time that Data Relays get to learn new SPIs before packets carry them. */
const RELAY_DELAY = 250;
/** An UPDATE that was delayed across a rekey still names one of the peer's earlier SPIs. */
const FORMER_SPIS = 8;

interface Pair {
  readonly id: number;
  readonly path?: Path;
  inbound?: Sa;
  outbound?: Sa;
  formerSpis: Spi[];
  negotiation?: Negotiation;
}

/** A rekey, or the making of a pair. Keys are drawn once both ESP_INFOs are known, and used once ours is ACKed. */
interface Negotiation {
  readonly own: EspInfo;
  readonly dh?: DhKey;
  acknowledged: boolean;
  drawn?: { readonly inbound: Sa; readonly outbound: Sa };
}

/** This host's half of a negotiation, for the caller to send in an UPDATE. */
export interface Proposal {
  readonly parameters: readonly Tlv[];
  acknowledged(): void;
}

/** A session's SA pairs, and their rekeying, making and deprecation (RFC 7402 §6.8 to §6.10, RFC 8047 §5.2). */
export class SaPairs {
  rekeys = 0;
  readonly #session: Session;
  #pairs: Pair[] = [];
  #firstIndex = 0;
  /** What waits for the negotiation under way. Each is called with false if the session ends first. */
  #queue: ((go: boolean) => void)[] = [];

  constructor(session: Session) {
    this.#session = session;
  }

  get inbound(): Sa[] {
    return this.#pairs.flatMap(({ inbound, negotiation }) => [inbound ?? [], negotiation?.drawn?.inbound ?? []].flat());
  }

  get outbound(): Sa[] {
    return this.#pairs.flatMap(({ outbound }) => outbound ?? []);
  }

  get isBusy(): boolean {
    return this.#pairs.some(({ negotiation }) => negotiation);
  }

  /** The SPIs of each pair, and those that are about to replace them. */
  get spis(): { inboundSpi: Spi; outboundSpi: Spi }[] {
    return this.#pairs.flatMap((pair) => [pair, pair.negotiation?.drawn ?? {}]).flatMap((
      { inbound, outbound }: Partial<Pair>,
    ) => inbound && outbound ? [{ inboundSpi: inbound.spi, outboundSpi: outbound.spi }] : []);
  }

  view(): { pair: number; path?: Path }[] {
    return this.#pairs.filter(({ outbound }) => outbound).map(({ id, path }) => ({ pair: id, path }));
  }

  forgetOutboundKeys(): void {
    for (const pair of this.#pairs) pair.outbound &&= { pair: pair.id, spi: pair.outbound.spi };
  }

  /** Draws the keys of the base exchange's pair. Its outbound SPI is not known yet. */
  proposeFirst(keymatIndex: number = this.#session.keys.nextIndex): void {
    const own = { keymatIndex, oldSpi: 0, newSpi: this.#session.association.sas.newSpi() };
    const keys = this.#session.keys.draw(keymatIndex);
    const drawn = { inbound: keys.inbound(0, own.newSpi), outbound: keys.outbound(0, 0) };
    this.#firstIndex = keymatIndex;
    this.#pairs = [{ id: 0, formerSpis: [], negotiation: { own, acknowledged: true, drawn } }];
  }

  firstInfo(): Tlv {
    return ESP_INFO.of({ keymatIndex: this.#firstIndex, oldSpi: 0, newSpi: this.inbound[0].spi });
  }

  /** Takes the SPI of I2 or R2. The KEYMAT Index is I2's, whatever R2 says (RFC 7402 §6.6). */
  acceptFirst({ oldSpi, newSpi }: EspInfo): boolean {
    if (oldSpi !== 0 || newSpi === 0) return false;
    const { inbound, outbound } = this.#pairs[0].negotiation!.drawn!;
    const path = this.#session.exchangePath;
    this.#pairs = [{ id: 0, path, inbound, outbound: { ...outbound, spi: newSpi }, formerSpis: [] }];
    return true;
  }

  /** The SPI that the peer is to send to on a pair. With `proposed`, the one that a negotiation has named. */
  inboundSpi(id: number, proposed = false): Spi | undefined {
    const pair = this.#byId(id);
    return proposed && pair?.negotiation?.own.newSpi || pair?.inbound?.spi;
  }

  /** The pair on which this host sends, has sent or is about to send to an SPI. */
  pairOf(spi: Spi): number | undefined {
    return this.#byPeerSpi(spi)?.id;
  }

  /** An ESP_INFO that changes nothing, for middleboxes (RFC 8046 §3.2.1). */
  gratuitousInfo(id?: number): Tlv | undefined {
    const spi = (id === undefined ? undefined : this.inboundSpi(id)) ?? this.inbound.at(0)?.spi;
    return spi ? ESP_INFO.of({ keymatIndex: this.#session.keys.nextIndex, oldSpi: spi, newSpi: spi }) : undefined;
  }

  /** Runs `job` when no negotiation is under way. */
  whenIdle(job: (go: boolean) => void): void {
    this.#queue.push(job);
    this.proceed();
  }

  proceed(): void {
    while (!this.isBusy && this.#queue.length > 0) this.#queue.shift()!(true);
  }

  abandon(): void {
    for (const job of this.#queue.splice(0)) job(false);
  }

  /** Rekeys every pair in turn. The UPDATEs never travel inside the SA that they change (RFC 6261 §4). */
  rekeyAll(withDh: boolean, done: (ok: boolean) => void = () => {}): void {
    const session = this.#session;
    if (session.dialect.requiredParametersOnly) return this.#replaceSession(done);
    this.view().forEach(({ pair }, n) =>
      this.whenIdle((go) => {
        if (!go || !this.#byId(pair)) return;
        session.updates.send({ ...this.propose(pair, withDh && n === 0), ways: (n) => session.ways(n, "clear") });
      })
    );
    this.whenIdle(done);
  }

  /** Begins to rekey a pair, or to make it if it is new. The caller has checked that none is under way. */
  propose(id: number, withDh: boolean, path?: Path): Proposal {
    let pair = this.#byId(id);
    if (!pair) this.#pairs.push(pair = { id, path, formerSpis: [] });
    return this.#propose(pair, this.#session.keys.nextIndex, withDh);
  }

  canOpen(id: number): boolean {
    return !this.#byId(id) && this.#pairs.length < MAX_PAIRS;
  }

  deprecate(id: number): void {
    this.whenIdle((go) => {
      const pair = this.#byId(id);
      if (!go || !pair?.inbound || this.#pairs.length === 1) return;
      this.#remove(pair);
      const info = { keymatIndex: this.#session.keys.nextIndex, oldSpi: pair.inbound.spi, newSpi: 0 };
      this.#session.updates.send({ parameters: [ESP_INFO.of(info)] });
    });
  }

  /** Data on a new inbound SA shows that the peer has our ESP_INFO (RFC 7402 §3.3.2). */
  used(spi: Spi): void {
    const pair = this.#pairs.find(({ negotiation }) => negotiation?.drawn?.inbound.spi === spi);
    if (pair) this.#acknowledged(pair, pair.negotiation!);
  }

  /** RFC 7402 §6.9 and RFC 8046 §5.3. */
  onUpdate(reply: Reply): Outcome {
    const info = reply.update.get(ESP_INFO);
    if (!info) return;
    const { oldSpi, newSpi } = info;
    const invalid = drop("bad-esp-info", { notify: "INVALID_SYNTAX", problem: "sent an ESP_INFO that is not valid" });
    if (newSpi === 0) return this.#onDeprecation(oldSpi);
    // Gratuitous, or the same proposal under a new SEQ.
    if (this.#byPeerSpi(newSpi)) return;
    if (oldSpi === newSpi) return invalid;

    const dh = reply.update.get(DIFFIE_HELLMAN)?.[0];
    if (dh && (info.keymatIndex !== 0 || dh.group !== this.#session.keys.dh.group)) return invalid;
    let pair = oldSpi === 0 ? this.#pairs.find((p) => !p.outbound && !p.negotiation?.drawn) : this.#byPeerSpi(oldSpi);
    // A peer that already names its new SPI as the old one has finished the last rekey, and its ACK was lost.
    if (pair?.negotiation?.drawn?.outbound.spi === oldSpi) this.#finish(pair);
    if (oldSpi !== 0 && (pair?.outbound?.spi !== oldSpi || pair.negotiation?.drawn)) return invalid;

    // Two negotiations that cross must draw from KEYMAT in one order: that of the greater HIT goes first.
    const { local, peer } = this.#session.association.key;
    const crossed = this.#pairs.some((other) => other !== pair && other.negotiation && !other.negotiation.drawn);
    if (crossed && isGreaterHit(local, peer)) return drop("crossed-rekey");

    if (!pair) {
      if (this.#pairs.length >= MAX_PAIRS) return drop("too-many-pairs", { notify: "BLOCKED_BY_POLICY" });
      const id = [...Array(MAX_PAIRS + 1).keys()].find((id) => id > 0 && !this.#byId(id))!;
      this.#pairs.push(pair = { id, path: reply.arrival.path, formerSpis: [] });
    }
    const index = Math.max(info.keymatIndex, this.#session.keys.nextIndex);
    const proposal = pair.negotiation ? undefined : this.#propose(pair, index, dh !== undefined);
    if (!this.#draw(pair, info, dh)) {
      if (proposal) this.#withdraw(pair);
      return invalid;
    }
    if (!proposal) return;
    reply.request.push(...proposal.parameters);
    reply.acknowledged = proposal.acknowledged;
  }

  #replaceSession(done: (ok: boolean) => void): void {
    const { association } = this.#session;
    association.forgive();
    association.dial();
    association.whenSettled(() => done(!!association.live && association.live !== this.#session));
  }

  #onDeprecation(spi: Spi): void {
    const pair = this.#byPeerSpi(spi);
    if (pair) this.#remove(pair);
    if (this.outbound.length === 0) this.#session.association.dial();
  }

  /** KEYMAT that has run out is renewed whether or not the caller asked for that. */
  #propose(pair: Pair, index: number, withDh: boolean): Proposal {
    const { keys, host, association } = this.#session;
    const dh = withDh || !keys.canDraw(index) ? generateDhKey(keys.dh.group, host.random) : undefined;
    const own = { keymatIndex: dh ? 0 : index, oldSpi: pair.inbound?.spi ?? 0, newSpi: association.sas.newSpi() };
    const negotiation = pair.negotiation = { own, dh, acknowledged: false };
    this.#watch();
    return {
      parameters: [ESP_INFO.of(own), ...dh ? [DIFFIE_HELLMAN.of([dh])] : []],
      acknowledged: () => this.#acknowledged(pair, negotiation),
    };
  }

  #watch(): void {
    this.#session.timers.set("negotiation", STALLED, () => {
      if (!this.isBusy) return;
      this.#watch();
      this.#session.association.doubt();
    });
  }

  #withdraw(pair: Pair): void {
    pair.negotiation = undefined;
    this.#pairs = this.#pairs.filter(({ outbound, negotiation }) => outbound || negotiation);
  }

  /** RFC 7402 §6.10, steps 1 to 3. The inbound SA is installed at once, before any packet can tell the peer to use it. */
  #draw(pair: Pair, theirs: EspInfo, theirDh?: DhValue): boolean {
    const session = this.#session;
    const negotiation = pair.negotiation!;
    const { own, dh } = negotiation;
    const renews = dh !== undefined || theirDh !== undefined;
    const index = renews ? 0 : Math.max(own.keymatIndex, theirs.keymatIndex);
    if (renews ? !session.keys.renew(dh, theirDh?.value) : !session.keys.canDraw(index)) return false;
    const keys = session.keys.draw(index);
    negotiation.drawn = { inbound: keys.inbound(pair.id, own.newSpi), outbound: keys.outbound(pair.id, theirs.newSpi) };
    session.upkeep.rekeyed(renews);
    session.association.sas.install();
    session.checks.renewPermissions();
    if (session.terms.icePacing !== undefined) {
      session.timers.set("relay", RELAY_DELAY, () => {
        this.#finishReady();
        this.proceed();
      });
    }
    this.#finishReady();
    return true;
  }

  #acknowledged(pair: Pair, negotiation: Negotiation): void {
    negotiation.acknowledged = true;
    if (pair.negotiation === negotiation) this.#finishReady();
    this.proceed();
  }

  #finishReady(): void {
    if (this.#session.timers.has("relay")) return;
    for (const pair of this.#pairs) if (pair.negotiation?.acknowledged && pair.negotiation.drawn) this.#finish(pair);
  }

  /** RFC 7402 §6.10, step 4. */
  #finish(pair: Pair): void {
    const { association, host, locators } = this.#session;
    if (pair.inbound && pair.outbound) {
      association.sas.retire(pair.inbound);
      pair.formerSpis = [...pair.formerSpis, pair.outbound.spi].slice(-FORMER_SPIS);
      this.rekeys++;
      host.context.counters.count("rekeys");
    }
    Object.assign(pair, pair.negotiation!.drawn, { negotiation: undefined });
    association.sas.install();
    association.publish();
    locators.spisChanged();
  }

  #remove(pair: Pair): void {
    const { association } = this.#session;
    this.#pairs = this.#pairs.filter((other) => other !== pair);
    if (pair.inbound) association.sas.retire(pair.inbound);
    association.sas.install();
    association.publish();
  }

  #byId(id: number): Pair | undefined {
    return this.#pairs.find((pair) => pair.id === id);
  }

  #byPeerSpi(spi: Spi): Pair | undefined {
    return this.#pairs.find(({ outbound, negotiation, formerSpis }) =>
      outbound?.spi === spi || negotiation?.drawn?.outbound.spi === spi || formerSpis.includes(spi)
    );
  }
}
