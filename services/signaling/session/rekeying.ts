import type { Spi } from "../../../shared/bus/contract/forwarder.ts";
import { generateDhKey } from "../../../shared/crypto/diffie_hellman.ts";
import { isGreaterHit } from "../../../shared/net/hit.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type DhValue, DIFFIE_HELLMAN, ESP_INFO, type EspInfo } from "../../../shared/wire/parameters/base.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { drop, type Outcome } from "../outcome.ts";
import type { Reply } from "./reply.ts";
import type { Negotiation, Pair } from "./sa_pairs.ts";
import type { Session } from "./session.ts";

/** A negotiation that takes longer is left to a new base exchange (RFC 7402 §6.8, step 5). */
const STALLED = seconds(5);
/** The time that Data Relays get to learn new SPIs before packets carry them. */
const RELAY_DELAY: Millis = 250;

/** This host's half of a negotiation, for the caller to send in an UPDATE. */
export interface Proposal {
  readonly parameters: readonly Tlv[];
  acknowledged(): void;
}

/** Rekeys, makes and deprecates SA pairs, one negotiation at a time (RFC 7402 §6.8 to §6.10, RFC 8047 §5.2). */
export class Rekeying {
  count = 0;
  readonly #session: Session;
  /** What waits for the negotiation under way. Each is called with false if the session ends first. */
  readonly #queue: ((go: boolean) => void)[] = [];

  constructor(session: Session) {
    this.#session = session;
  }

  get isBusy(): boolean {
    return this.#session.pairs.all.some(({ negotiation }) => negotiation);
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
    session.pairs.all.forEach((pair, n) =>
      this.whenIdle((go) => {
        if (!go || !session.pairs.all.includes(pair)) return;
        const proposal = this.propose(pair, withDh && n === 0);
        session.updates.send({ ...proposal, ways: (attempt) => session.ways(attempt, "clear") });
      })
    );
    this.whenIdle(done);
  }

  /** Begins a negotiation. KEYMAT that has run out is renewed whether or not the caller asked for that. */
  propose(pair: Pair, withDh: boolean, index: number = this.#session.keys.nextIndex): Proposal {
    const { keys, host, association } = this.#session;
    const dh = withDh || !keys.canDraw(index) ? generateDhKey(keys.dh.group, host.random) : undefined;
    const oldSpi = pair.current?.inbound.spi ?? 0;
    const own = { keymatIndex: dh ? 0 : index, oldSpi, newSpi: association.sas.newSpi() };
    const negotiation = pair.negotiation = { own, dh, acknowledged: false };
    this.#watch();
    return {
      parameters: [ESP_INFO.of(own), ...dh ? [DIFFIE_HELLMAN.of([dh])] : []],
      acknowledged: () => this.#acknowledged(negotiation),
    };
  }

  deprecate(id: number): void {
    const { pairs, keys, updates } = this.#session;
    this.whenIdle((go) => {
      const pair = pairs.byId(id);
      if (!go || !pair?.current || pairs.all.length === 1) return;
      this.#remove(pair);
      const info = { keymatIndex: keys.nextIndex, oldSpi: pair.current.inbound.spi, newSpi: 0 };
      updates.send({ parameters: [ESP_INFO.of(info)] });
    });
  }

  /** Data on a new inbound SA shows that the peer has our ESP_INFO (RFC 7402 §3.3.2). */
  used(spi: Spi): void {
    const pair = this.#session.pairs.all.find(({ negotiation }) => negotiation?.drawn?.inbound.spi === spi);
    if (pair) this.#acknowledged(pair.negotiation!);
  }

  /** RFC 7402 §6.9 and RFC 8046 §5.3. */
  onUpdate(reply: Reply): Outcome {
    const { pairs, keys, association } = this.#session;
    const info = reply.update.get(ESP_INFO);
    if (!info) return;
    const { oldSpi, newSpi } = info;
    if (newSpi === 0) return this.#onDeprecation(oldSpi);
    // Gratuitous, or the same proposal under a new SEQ.
    if (pairs.byPeerSpi(newSpi)) return;

    const invalid = drop("bad-esp-info", { notify: "INVALID_SYNTAX", problem: "sent an ESP_INFO that is not valid" });
    const dh = reply.update.get(DIFFIE_HELLMAN)?.[0];
    if (dh && (info.keymatIndex !== 0 || dh.group !== keys.dh.group)) return invalid;
    let pair = oldSpi === 0 ? pairs.all.find((p) => !p.current && !p.negotiation?.drawn) : pairs.byPeerSpi(oldSpi);
    // A peer that already names its new SPI as the old one has finished the last rekey, and its ACK was lost.
    if (pair?.negotiation?.drawn?.outbound.spi === oldSpi) this.#finish(pair);
    if (oldSpi !== 0 && (pair?.current?.outbound.spi !== oldSpi || pair.negotiation?.drawn)) return invalid;

    // Two negotiations that cross must draw from KEYMAT in one order: that of the greater HIT goes first.
    const crossed = pairs.all.some((other) => other !== pair && other.negotiation && !other.negotiation.drawn);
    if (crossed && isGreaterHit(association.local.hit, association.peer)) return drop("crossed-rekey");

    if (!pair && pairs.isFull) return drop("too-many-pairs", { notify: "BLOCKED_BY_POLICY" });
    pair ??= pairs.add(undefined, reply.arrival.path);
    const index = Math.max(info.keymatIndex, keys.nextIndex);
    const proposal = pair.negotiation ? undefined : this.propose(pair, dh !== undefined, index);
    if (!this.#draw(pair, info, dh)) {
      if (proposal) pair.negotiation = undefined;
      if (proposal && !pair.current) pairs.remove(pair);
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
    const { pairs, association } = this.#session;
    const pair = pairs.byPeerSpi(spi);
    if (pair) this.#remove(pair);
    if (pairs.outbound.length === 0) association.dial();
  }

  #watch(): void {
    this.#session.timers.set("negotiation", STALLED, () => {
      if (!this.isBusy) return;
      this.#watch();
      this.#session.association.dial();
    });
  }

  /** RFC 7402 §6.10, steps 1 to 3. The inbound SA is installed before any packet can tell the peer to use it. */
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

  #acknowledged(negotiation: Negotiation): void {
    negotiation.acknowledged = true;
    this.#finishReady();
    this.proceed();
  }

  #finishReady(): void {
    const { pairs, timers } = this.#session;
    if (timers.has("relay")) return;
    for (const pair of pairs.all) if (pair.negotiation?.acknowledged && pair.negotiation.drawn) this.#finish(pair);
  }

  /** RFC 7402 §6.10, step 4. */
  #finish(pair: Pair): void {
    const { association, host, locators, pairs } = this.#session;
    if (pair.current) {
      this.count++;
      host.context.counters.count("rekeys");
    }
    pairs.promote(pair);
    association.sas.install();
    association.publish();
    locators.spisChanged();
  }

  #remove(pair: Pair): void {
    const { association, pairs } = this.#session;
    pairs.remove(pair);
    association.sas.install();
    association.publish();
  }
}
