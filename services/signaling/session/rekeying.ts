import type { Spi } from "../../../shared/bus/contract/forwarder.ts";
import { encapsulate, generateKemKey } from "../../../shared/crypto/hybrid.ts";
import { isGreaterHit } from "../../../shared/net/hit.ts";
import { type Millis, seconds, Timers } from "../../../shared/runtime/clock.ts";
import { type DhValue, DIFFIE_HELLMAN, ESP_INFO, type EspInfo } from "../../../shared/wire/parameters/base.ts";
import { KEM_CIPHERTEXT, KEM_KEY } from "../../../shared/wire/parameters/extensions.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import { generateDhKey } from "../core/diffie_hellman.ts";
import { drop, type Outcome } from "../core/outcome.ts";
import type { PeerLink } from "./peer_link.ts";
import type { Reply } from "./reply.ts";
import type { Negotiation, Pair, SaPairs } from "./sa_pairs.ts";
import type { KemSecret } from "./session_keys.ts";
import type { UpdateChannel } from "./update_channel.ts";

/** A negotiation that takes longer is left to a new base exchange (RFC 7402 §6.8, step 5). */
const STALLED = seconds(5);
/** The time that Data Relays get to learn new SPIs before packets carry them. */
const RELAY_DELAY: Millis = 250;

/** This host's half of a negotiation, for the caller to send in an UPDATE. */
export interface Proposal {
  readonly parameters: readonly Tlv[];
  acknowledged(): void;
}

/** What this host does about the peer's half of a negotiation. */
interface Step {
  /** Its own half, unless that has been sent already. */
  readonly proposal?: Proposal;
  readonly kem?: KemSecret;
  /** No keys can be drawn until the peer has answered this host's ML-KEM key. */
  readonly waits?: boolean;
}

export interface RekeyingOwner {
  /** A new inbound SA must be installed. `withDh` says that its keys came from a new secret. */
  keysDrawn(withDh: boolean): void;
  /** A negotiation has finished, and its pair has new SAs. */
  pairRenewed(): void;
  pairRemoved(): void;
  /** Starts a new base exchange, where UPDATEs cannot give the session working SAs. */
  dial(): void;
  /** The same at once, and says whether a new session came of it. */
  replaceSession(done: (ok: boolean) => void): void;
}

/** Rekeys, makes and deprecates SA pairs, one negotiation at a time (RFC 7402 §6.8 to §6.10, RFC 8047 §5.2). */
export class Rekeying {
  /** The rekeys that have finished. */
  count = 0;
  readonly #link: PeerLink;
  readonly #pairs: SaPairs;
  readonly #updates: UpdateChannel;
  readonly #owner: RekeyingOwner;
  readonly #timers: Timers<"stalled" | "relay">;
  /** What waits for the negotiation under way. Each is called with false if the session ends first. */
  readonly #queue: ((go: boolean) => void)[] = [];

  constructor(link: PeerLink, pairs: SaPairs, updates: UpdateChannel, owner: RekeyingOwner) {
    this.#link = link;
    this.#pairs = pairs;
    this.#updates = updates;
    this.#owner = owner;
    this.#timers = new Timers(link.context.clock);
  }

  get isBusy(): boolean {
    return this.#pairs.all.some(({ negotiation }) => negotiation);
  }

  /** Runs `job` when no negotiation is under way. */
  whenIdle(job: (go: boolean) => void): void {
    this.#queue.push(job);
    this.proceed();
  }

  proceed(): void {
    while (!this.isBusy && this.#queue.length > 0) this.#queue.shift()!(true);
  }

  stop(): void {
    this.#timers.cancelAll();
    for (const job of this.#queue.splice(0)) job(false);
  }

  /** Rekeys every pair in turn. The UPDATEs never travel inside the SA that they change (RFC 6261 §4). */
  rekeyAll(withDh: boolean, done: (ok: boolean) => void = () => {}): void {
    const { dialect, routes } = this.#link;
    if (dialect.requiredParametersOnly) return this.#owner.replaceSession(done);
    this.#pairs.all.forEach((pair, n) =>
      this.whenIdle((go) => {
        if (!go || !this.#pairs.all.includes(pair)) return;
        const proposal = this.propose(pair, withDh && n === 0);
        this.#updates.send({ ...proposal, ways: (attempt) => routes.ways(attempt, "clear") });
      })
    );
    this.whenIdle(done);
  }

  /**
   * Begins a negotiation. It brings a new Diffie-Hellman key unasked if KEYMAT has run out, or if the old key is gone:
   * the peer may answer with a new key of its own, and this host must then have one to combine it with.
   */
  propose(pair: Pair, withDh: boolean): Proposal {
    const { keys } = this.#link;
    return this.#begin(pair, withDh || !keys.dhKey, keys.nextIndex);
  }

  /** Ends a pair, unless it is the last. */
  deprecate(id: number): void {
    const [pairs, { keys }] = [this.#pairs, this.#link];
    this.whenIdle((go) => {
      const pair = pairs.byId(id);
      if (!go || !pair?.current || pairs.all.length === 1) return;
      this.#remove(pair);
      const info = { keymatIndex: keys.nextIndex, oldSpi: pair.current.inbound.spi, newSpi: 0 };
      this.#updates.send({ parameters: [ESP_INFO.of(info)] });
    });
  }

  /** Data on a new inbound SA shows that the peer has our ESP_INFO (RFC 7402 §3.3.2). */
  used(spi: Spi): void {
    const pair = this.#pairs.all.find(({ negotiation }) => negotiation?.drawn?.inbound.spi === spi);
    if (pair) this.#acknowledged(pair.negotiation!);
  }

  /** RFC 7402 §6.9 and RFC 8046 §5.3. */
  onUpdate(reply: Reply): Outcome {
    const [pairs, { keys, local, peer }] = [this.#pairs, this.#link];
    const info = reply.update.get(ESP_INFO);
    if (!info) return;
    const { oldSpi, newSpi } = info;
    if (newSpi === 0) return this.#onDeprecation(oldSpi);
    // Gratuitous, or the same proposal under a new SEQ.
    if (pairs.byPeerSpi(newSpi)) return;

    const invalid = drop("bad-esp-info", { notify: "INVALID_SYNTAX", problem: "sent an ESP_INFO that is not valid" });
    const dh = reply.update.get(DIFFIE_HELLMAN)?.[0];
    if (dh && (info.keymatIndex !== 0 || dh.group !== keys.dhGroup)) return invalid;
    const [peerKey, ciphertext] = [KEM_KEY, KEM_CIPHERTEXT].map((kind) => reply.update.get(kind));
    if (keys.isHybrid && !dh !== !(peerKey ?? ciphertext)) return invalid;
    let pair = oldSpi === 0 ? pairs.all.find((p) => !p.current && !p.negotiation?.drawn) : pairs.byPeerSpi(oldSpi);
    // A peer that already names its new SPI as the old one has finished the last rekey, and its ACK was lost.
    if (pair?.negotiation?.drawn?.outbound.spi === oldSpi) this.#finish(pair);
    if (oldSpi !== 0 && (pair?.current?.outbound.spi !== oldSpi || pair.negotiation?.drawn)) return invalid;

    // Two negotiations that cross must draw from KEYMAT in one order: that of the greater HIT goes first.
    const crossed = pairs.all.some((other) => other !== pair && other.negotiation && !other.negotiation.drawn);
    if (crossed && isGreaterHit(local.hit, peer)) return drop("crossed-rekey");

    if (!pair && pairs.isFull) return drop("too-many-pairs", { notify: "BLOCKED_BY_POLICY" });
    pair ??= pairs.add(undefined, reply.arrival.path);
    const index = Math.max(info.keymatIndex, keys.nextIndex);
    const before = pair.negotiation;
    const step = keys.isHybrid ? this.#hybridStep(pair, index, peerKey, ciphertext) : this.#step(pair, index, dh);
    if (!step || (!step.waits && !this.#draw(pair, info, dh, step.kem))) {
      pair.negotiation = before;
      if (!before && !pair.current) pairs.remove(pair);
      return invalid;
    }
    if (!step.proposal) return;
    reply.request.push(...step.proposal.parameters);
    reply.acknowledged = step.proposal.acknowledged;
  }

  #step(pair: Pair, index: number, dh?: DhValue): Step {
    return { proposal: pair.negotiation ? undefined : this.#begin(pair, dh !== undefined, index) };
  }

  /**
   * Unlike Diffie-Hellman, ML-KEM has a host that asks and one that answers. So where two UPDATEs cross, one with a key
   * prevails over one without, and otherwise that of the greater HIT. The other host answers it, with the same new SPI.
   */
  #hybridStep(pair: Pair, index: number, peerKey?: Uint8Array, ciphertext?: Uint8Array): Step | undefined {
    const { local, peer, replica } = this.#link;
    const ownKey = pair.negotiation?.kemKey;
    if (ciphertext) {
      const kem = ownKey?.decapsulate(ciphertext);
      return kem && { kem: { ...kem, isOwnKey: true } };
    }
    if (ownKey && (!peerKey || isGreaterHit(local.hit, peer))) return { waits: true };
    if (!peerKey) return { ...this.#step(pair, index), waits: !!pair.negotiation!.kemKey };
    const kem = encapsulate(peerKey, replica.random);
    return kem && { kem: { ...kem, isOwnKey: false }, proposal: this.#begin(pair, true, 0, kem.ciphertext) };
  }

  /** With hybrid keys, a new Diffie-Hellman key goes with `ciphertext`, or else with a new ML-KEM key. */
  #begin(pair: Pair, withDh: boolean, index: number, ciphertext?: Uint8Array): Proposal {
    const { keys, replica } = this.#link;
    const dh = withDh || !keys.canDraw(index) ? generateDhKey(keys.dhGroup, replica.random) : undefined;
    const oldSpi = pair.current?.inbound.spi ?? 0;
    const own = { keymatIndex: dh ? 0 : index, oldSpi, newSpi: pair.negotiation?.own.newSpi ?? this.#pairs.newSpi() };
    const kemKey = dh && keys.isHybrid && !ciphertext ? generateKemKey(replica.random) : undefined;
    const negotiation = pair.negotiation = { own, dh: dh ?? keys.dhKey, isNewDh: !!dh, kemKey, acknowledged: false };
    const kem = kemKey ? KEM_KEY.of(kemKey.publicKey) : ciphertext && KEM_CIPHERTEXT.of(ciphertext);
    this.#watch();
    return {
      parameters: [ESP_INFO.of(own), dh && DIFFIE_HELLMAN.of([dh]), kem].filter((tlv) => !!tlv),
      acknowledged: () => this.#acknowledged(negotiation),
    };
  }

  #onDeprecation(spi: Spi): void {
    const pair = this.#pairs.byPeerSpi(spi);
    if (pair) this.#remove(pair);
    if (this.#pairs.outbound.length === 0) this.#owner.dial();
  }

  #watch(): void {
    this.#timers.set("stalled", STALLED, () => {
      if (!this.isBusy) return;
      this.#watch();
      this.#owner.dial();
    });
  }

  /** RFC 7402 §6.10, steps 1 to 3. The inbound SA is installed before any packet can tell the peer to use it. */
  #draw(pair: Pair, theirs: EspInfo, theirDh?: DhValue, kem?: KemSecret): boolean {
    const { keys, usesIce } = this.#link;
    const negotiation = pair.negotiation!;
    const { own, dh, isNewDh = false } = negotiation;
    const renews = isNewDh || theirDh !== undefined;
    const index = renews ? 0 : Math.max(own.keymatIndex, theirs.keymatIndex);
    if (renews ? !dh || !keys.renew(dh, isNewDh, theirDh?.value, kem) : !keys.canDraw(index)) return false;
    const { inbound, outbound } = keys.draw(index);
    negotiation.drawn = { inbound: inbound(pair.id, own.newSpi), outbound: outbound(pair.id, theirs.newSpi) };
    this.#owner.keysDrawn(renews);
    if (usesIce) {
      this.#timers.set("relay", RELAY_DELAY, () => {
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
    if (this.#timers.has("relay")) return;
    for (const pair of this.#pairs.all) {
      if (pair.negotiation?.acknowledged && pair.negotiation.drawn) this.#finish(pair);
    }
  }

  /** RFC 7402 §6.10, step 4. */
  #finish(pair: Pair): void {
    if (pair.current) {
      this.count++;
      this.#link.context.counters.count("rekeys");
    }
    this.#pairs.promote(pair);
    this.#owner.pairRenewed();
  }

  #remove(pair: Pair): void {
    this.#pairs.remove(pair);
    this.#owner.pairRemoved();
  }
}
