import { type Endpoint, type Path, pathId, sameEndpoint } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { CandidatePath, NEVER } from "./candidate_path.ts";
import type { Exit } from "./local_addresses.ts";
import { candidatePriority } from "./own_locators.ts";
import type { PeerLocator, PeerLocators } from "./peer_locators.ts";
import { type Cost, ranked } from "./ranking.ts";
import type { Session } from "./session.ts";

export const MAX_PATHS = 32;

/** The paths of one association, the most preferred first. */
export class PathTable {
  readonly #session: Session;
  readonly #locators: PeerLocators;
  all: CandidatePath[] = [];
  /** Paths from this port are formed beside the usual ones. */
  sparePort?: number;

  constructor(session: Session, locators: PeerLocators) {
    this.#session = session;
    this.#locators = locators;
  }

  find(path: Path): CandidatePath | undefined {
    const id = pathId(path);
    const anySource = path.local === undefined && path.relayTo === undefined;
    return this.all.find((other) => other.id === id || (anySource && sameEndpoint(other.path.remote, path.remote)));
  }

  /** A packet of the peer's has arrived on this path. Nothing if there is no way back along it. */
  learn(path: Path, now: Millis): CandidatePath | undefined {
    const remote = this.#locators.observe(path.relayTo ?? path.remote, now);
    const exit = path.local && this.#session.around.locals.exitFrom(path.local, path.remote.address, path.ifindex);
    const allowed = exit && (!exit.local.excluded || this.all.length === 0);
    if (allowed && !this.find(path)) this.all.push(new CandidatePath(path, exit, remote));
    const known = this.find(path);
    if (known) known.learned = true;
    this.rebuild();
    return this.find(path);
  }

  /** Pairs every fit local address with every locator (RFC 8445 §6.1.2), keeping what is known of the old pairs. */
  rebuild(): void {
    const { ice, around: { locals }, current } = this.#session;
    this.#locators.prune(current?.remote);
    const old = new Map(this.all.map((candidate) => [candidate.id, candidate]));
    const formed = new Map<string, CandidatePath>();
    const form = (exit: Exit, remote: PeerLocator, localPort?: number, relay?: Endpoint): void => {
      const path: Path = { remote: relay ?? remote.endpoint, local: exit.local.address, ifindex: exit.ifindex };
      if (localPort) path.localPort = localPort;
      if (relay) path.relayTo = remote.endpoint;
      const kept = old.get(pathId(path));
      const candidate = kept?.remote === remote
        ? Object.assign(kept, { path, exit })
        : new CandidatePath(path, exit, remote);
      formed.set(candidate.id, candidate);
    };
    const remotes = this.#locators.all.filter(({ state }) => !ice || state !== "DEPRECATED");
    const behindRelay = new Set(
      this.all.filter(({ path, learned }) => learned && path.relayTo).map(({ remote }) => remote),
    );
    for (const remote of remotes) {
      for (const exit of locals.exitsTo(remote.endpoint.address)) {
        form(exit, remote);
        if (this.sparePort) form(exit, remote, this.sparePort);
      }
    }
    for (const { exit, relayed, localPort } of ice ? this.#ownRelays() : []) {
      // Where both hosts use one relay, the peer's relayed candidate already is this path.
      const shared = this.#locators.find(relayed)?.kind === "relayed";
      for (const remote of remotes) {
        if (behindRelay.has(remote) || (!shared && isOuter(remote, remotes))) form(exit, remote, localPort, relayed);
      }
    }
    for (const { id, path, learned, remote } of old.values()) {
      if (!learned || formed.has(id) || path.relayTo || !remotes.includes(remote)) continue;
      const exit = (!path.localPort || path.localPort === this.sparePort) &&
        locals.exitFrom(path.local!, path.remote.address, path.ifindex);
      if (exit) form(exit, remote, path.localPort);
    }
    const sorted = ranked([...formed.values()], (candidate) => this.cost(candidate));
    // However many addresses the hosts have, the path in use, those that have worked and the relays stay.
    const kept = ranked(sorted, (path) => [path !== current, !path.relayed, !path.learned && path.echoedAt === NEVER]);
    const within = new Set(kept.slice(0, MAX_PATHS));
    // A filtered array keeps room for 16 more, and its copy does not.
    this.all = sorted.filter((candidate) => within.has(candidate)).slice();
  }

  cost(candidate: CandidatePath): Cost {
    if (this.#session.ice) return this.#iceCost(candidate);
    const [userRank, ...rest] = this.localCost(candidate);
    const { remote, exit, path } = candidate;
    return [
      remote.state === "DEPRECATED",
      userRank,
      Boolean(path.localPort),
      !exit.kernelChoice,
      !remote.preferred,
      remote.preferred && !remote.listed,
      ...rest,
    ];
  }

  /** How this host alone would rank the paths, whatever the peer prefers. */
  localCost({ exit: { local, kernelChoice } }: CandidatePath): Cost {
    return [local.userRank, !kernelChoice, local.tunnel, local.metric, local.address !== this.#session.home];
  }

  /** The order of RFC 8445 §6.1.2.3, which both hosts agree on, except that any direct path beats any relayed one. */
  #iceCost(candidate: CandidatePath): Cost {
    const { exit, path, remote } = candidate;
    const place = this.#session.around.locals.fit.findIndex(({ address }) => address === exit.local.address);
    const own = candidatePriority(path.relayTo ? "relayed" : "host", place < 0 ? 0xffff : place);
    const [controlling, controlled] = this.#session.initiator ? [own, remote.priority] : [remote.priority, own];
    const pair = [-Math.min(controlling, controlled), -Math.max(controlling, controlled), controlling <= controlled];
    return [candidate.relayed, exit.local.userRank, Boolean(path.localPort), ...pair];
  }

  /** A relay knows its client by the path of their association, so only that path leads through it. */
  #ownRelays(): { exit: Exit; relayed: Endpoint; localPort?: number }[] {
    const { servers, locals, pathToServer } = this.#session.around;
    return servers.dataRelays.flatMap(({ id, relayed }) => {
      const path = pathToServer(id);
      const exit = path?.local && locals.exitFrom(path.local, relayed.address, path.ifindex);
      return exit ? { exit, relayed, localPort: path.localPort } : [];
    });
  }
}

/** A relay can reach it: it is the peer's reflexive candidate, or a host candidate of a peer that has none. */
export function isOuter({ kind, listed }: PeerLocator, all: readonly PeerLocator[]): boolean {
  return listed && (kind === "reflexive" || (kind === "host" && !all.some((other) => other.kind === "reflexive")));
}
