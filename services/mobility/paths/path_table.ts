import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Endpoint, type Path, pathId, sameEndpoint } from "../../../shared/net/path.ts";
import { isStandIn, usesWebSocket } from "../../../shared/net/stand_in.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import { CandidatePath, NEVER } from "./candidate_path.ts";
import type { Exit, LocalAddresses } from "../host/local_addresses.ts";
import { candidatePriority } from "../host/own_locators.ts";
import type { PeerLocator, PeerLocators } from "./peer_locators.ts";
import { type Cost, ranked } from "../host/ranking.ts";
import type { DataRelay } from "../host/servers.ts";

export const MAX_PATHS = 32;

/** What paths are formed from and ranked by. */
export interface PathInputs {
  readonly locators: PeerLocators;
  readonly locals: Pick<LocalAddresses, "fit" | "exitsTo" | "exitFrom">;
  readonly servers: { readonly dataRelays: readonly DataRelay[] };
  /** This host's role, if ICE-HIP-UDP was negotiated. */
  readonly iceRole?: "controlling" | "controlled";
  /** This host's address in the base exchange, which wins among equals. */
  readonly exchangeAddress?: IpAddress;
}

/** The paths of one association, the most preferred first. */
export class PathTable {
  readonly #inputs: PathInputs;
  all: CandidatePath[] = [];
  /** The path of the first SA pair. Neither it nor its locator is dropped to make room for others. */
  current?: CandidatePath;
  /** Paths from this port are formed beside the usual ones. */
  sparePort?: number;

  constructor(inputs: PathInputs) {
    this.#inputs = inputs;
  }

  find(path: Path): CandidatePath | undefined {
    const id = pathId(path);
    const anySource = path.local === undefined && path.relayTo === undefined;
    return this.all.find((other) => other.id === id || (anySource && sameEndpoint(other.path.remote, path.remote)));
  }

  /** A packet of the peer's has arrived on this path. Returns nothing if there is no way back along it. */
  learn(path: Path, now: Millis): CandidatePath | undefined {
    const remote = this.#inputs.locators.observe(path.relayTo ?? path.remote, now);
    const exit = path.local && this.#inputs.locals.exitFrom(path.local, path.remote.address, path.ifindex);
    const allowed = exit && (!exit.local.excluded || this.all.length === 0 || isStandIn(path.remote));
    if (allowed && !this.find(path)) this.all.push(new CandidatePath(path, exit, remote));
    const known = this.find(path);
    if (known) known.learned = true;
    this.rebuild();
    return this.find(path);
  }

  /** Pairs every fit local address with every locator (RFC 8445 §6.1.2), keeping what is known of the old pairs. */
  rebuild(): void {
    const { current } = this;
    const { iceRole: ice, locals, locators } = this.#inputs;
    locators.prune(current?.remote);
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
    const remotes = locators.all.filter(({ state }) => !ice || state !== "DEPRECATED");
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
      const shared = !isStandIn(relayed) && locators.find(relayed)?.kind === "relayed";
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
    // The copy saves memory: V8 leaves a filtered array room for 16 more entries.
    this.all = sorted.filter((candidate) => within.has(candidate)).slice();
  }

  /** What speaks against a path. Every comparison of two paths that work goes through this. */
  cost(candidate: CandidatePath): Cost {
    if (this.#inputs.iceRole) return this.#iceCost(candidate);
    const [userRank, ...rest] = this.localCost(candidate);
    const { remote, exit, path } = candidate;
    return [
      remote.state === "DEPRECATED",
      usesWebSocket(path),
      userRank,
      Boolean(path.localPort),
      !exit.kernelChoice,
      !remote.preferred,
      remote.preferred && !remote.listed,
      ...rest,
    ];
  }

  /** How this host alone would rank the paths, whatever the peer prefers. */
  localCost({ exit: { local, kernelChoice }, path }: CandidatePath): Cost {
    const userRank = usesWebSocket(path) ? Infinity : local.userRank;
    return [userRank, !kernelChoice, local.tunnel, local.metric, local.address !== this.#inputs.exchangeAddress];
  }

  /**
   * The order of RFC 8445 §6.1.2.3, which both hosts agree on, except that any direct path beats any relayed one. One
   * relay is as good as another, since a change between them gains nothing and costs several signed packets.
   */
  #iceCost(candidate: CandidatePath): Cost {
    const { exit, path, remote } = candidate;
    const kind = [usesWebSocket(path), candidate.relayed, exit.local.userRank, Boolean(path.localPort)];
    if (candidate.relayed) return kind;
    const place = this.#inputs.locals.fit.findIndex(({ address }) => address === exit.local.address);
    const own = candidatePriority("host", place < 0 ? 0xffff : place);
    const [controlling, controlled] = this.#inputs.iceRole === "controlling"
      ? [own, remote.priority]
      : [remote.priority, own];
    const pair = [-Math.min(controlling, controlled), -Math.max(controlling, controlled), controlling <= controlled];
    return [...kind, ...pair];
  }

  /** A relay knows its client by the path of their association, so only that path leads through it. */
  #ownRelays(): { exit: Exit; relayed: Endpoint; localPort?: number }[] {
    const { servers, locals } = this.#inputs;
    return servers.dataRelays.flatMap(({ relayed: announced, path }) => {
      const relayed = path && isStandIn(path.remote) ? path.remote : announced;
      const exit = path?.local && locals.exitFrom(path.local, relayed.address, path.ifindex);
      return exit ? { exit, relayed, localPort: path.localPort } : [];
    });
  }
}

/** Whether a relay can reach a locator, which is so for the peer's reflexive candidate, or a host candidate of a peer that has none. */
export function isOuter({ kind, listed }: PeerLocator, all: readonly PeerLocator[]): boolean {
  return listed && (kind === "reflexive" || (kind === "host" && !all.some((other) => other.kind === "reflexive")));
}
