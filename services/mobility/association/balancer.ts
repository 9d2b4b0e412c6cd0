import { MAX_PAIRS } from "../../../shared/bus/contract/association_key.ts";
import { closePair, type Locator, openPair } from "../../../shared/bus/contract/mobility.ts";
import { ipFamily } from "../../../shared/net/ip.ts";
import { type Path, pathId } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type CandidatePath, NEVER } from "../paths/candidate_path.ts";
import { ranked } from "../host/ranking.ts";
import type { TrackedPeer } from "../paths/tracked_peer.ts";

/** One SA pair is opened or closed at a time, and given this long. */
const CHANGE_INTERVAL = seconds(1);

/** Where both hosts balance, the responder leaves the initiator this long to open a pair. */
const RESPONDER_DELAY: Millis = 500;

/** This host's locators as they will be once an SA pair has been opened on a path. */
export type LocatorsWithPair = (pair: number, path: CandidatePath) => Locator[];

/** Keeps an SA pair for each further path (RFC 8047 §4.2.4). Pairs that the peer opens are used without the setting too. */
export class Balancer {
  readonly #peer: TrackedPeer;
  readonly #locatorsWith: LocatorsWithPair;
  /** Where the peer has been seen sending on a pair, if that is not where the pair was negotiated. */
  #moved?: Map<number, string>;
  #opened: number[] = [];
  #lastPair = 0;
  #changedAt = NEVER;
  #wantedSince?: Millis;

  constructor(peer: TrackedPeer, locatorsWith: LocatorsWithPair) {
    this.#peer = peer;
    this.#locatorsWith = locatorsWith;
  }

  follow(pair: number, path: Path): void {
    (this.#moved ??= new Map()).set(pair, pathId(path));
  }

  /** Sets which paths the further pairs are sent on. */
  assign(): void {
    const peer = this.#peer;
    if (peer.pairs.length < 2 && peer.balanced.length === 0) return;
    const taken = new Set([peer.current]);
    for (const pair of this.#moved?.keys() ?? []) {
      if (!peer.pairs.some((open) => open.pair === pair)) this.#moved?.delete(pair);
    }
    peer.balanced = this.#furtherPairs().flatMap(({ pair, candidate }): [number, CandidatePath][] => {
      if (!candidate || taken.has(candidate) || !peer.isUsable(candidate) || candidate.quality.poor) return [];
      taken.add(candidate);
      return [[pair, candidate]];
    });
  }

  /** Opens or closes one pair, and returns when it next has work. */
  run(): Millis {
    const peer = this.#peer;
    const { now, exchangeKey, pairs, host: { context } } = peer;
    const enabled = peer.balances && !peer.singleHomedOnly;
    if (peer.lost || (!enabled && this.#opened.length === 0)) return Infinity;
    if (now < this.#changedAt + CHANGE_INTERVAL) return this.#changedAt + CHANGE_INTERVAL;
    this.#opened = this.#opened.filter((pair) => pairs.some((open) => open.pair === pair));

    const spent = this.#furtherPairs().find(({ pair, candidate }) => {
      if (!enabled) return this.#opened.includes(pair);
      const awaitsVerification = candidate?.remote.state === "UNVERIFIED";
      return !awaitsVerification && !peer.balanced.some(([inUse]) => inUse === pair);
    });
    if (spent) {
      context.bus.send(closePair, { ...exchangeKey, pair: spent.pair });
      return (this.#changedAt = now) + CHANGE_INTERVAL;
    }

    const candidate = enabled && pairs.length === peer.balanced.length + 1 ? this.#nextPath() : undefined;
    this.#wantedSince = candidate && (this.#wantedSince ?? now);
    if (!candidate) return Infinity;
    const dueAt = this.#wantedSince! + (peer.initiator ? 0 : RESPONDER_DELAY);
    if (now < dueAt) return dueAt;
    const pair = this.#lastPair = Math.max(this.#lastPair, ...pairs.map((open) => open.pair)) + 1;
    const locators = this.#locatorsWith(pair, candidate);
    context.bus.send(openPair, { ...exchangeKey, pair, path: candidate.path, locators });
    this.#opened.push(pair);
    this.#wantedSince = undefined;
    return (this.#changedAt = now) + CHANGE_INTERVAL;
  }

  #furtherPairs(): { pair: number; candidate?: CandidatePath }[] {
    const { pairs, firstPair, paths } = this.#peer;
    const open = paths.all.filter(({ remote, carriesData }) => carriesData && remote.state !== "DEPRECATED");
    return pairs.filter(({ pair }) => pair !== firstPair).map(({ pair, path }) => {
      const id = this.#moved?.get(pair) ?? (path && pathId(path));
      return {
        pair,
        candidate: open.find((other) => other.id === id) ?? open.find(({ remote }) => remote.pair === pair),
      };
    });
  }

  /** The best path that brings an interface or an address of the peer into use, and best of all both. */
  #nextPath(): CandidatePath | undefined {
    const peer = this.#peer;
    const { current, balanced, paths, now } = peer;
    if (balanced.length + 1 >= MAX_PAIRS) return undefined;
    const inUse = [current!, ...balanced.map(([, candidate]) => candidate)];
    const sharedEnds = ({ exit, path }: CandidatePath): number =>
      Number(inUse.some((other) => other.exit.ifindex === exit.ifindex)) +
      // An address of the other family is most likely the same link.
      Number(
        inUse.some(({ path: { remote } }) =>
          remote.address === path.remote.address || ipFamily(remote.address) !== ipFamily(path.remote.address)
        ),
      );
    const open = paths.all.filter((candidate) =>
      peer.isUsable(candidate) && !candidate.quality.poor && !candidate.path.localPort && sharedEnds(candidate) < 2
    );
    for (const candidate of open) if (candidate.state === "untested") candidate.suspect = true;
    const [best] = ranked(open, (candidate) => [sharedEnds(candidate)]);
    return best?.proven && best.quality.good && best.isSettled(now) ? best : undefined;
  }
}
