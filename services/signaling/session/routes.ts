import type { Carrier } from "../../../shared/bus/contract/forwarder.ts";
import type { Locator } from "../../../shared/bus/contract/mobility.ts";
import { type Endpoint, type Path, PLAIN_IP } from "../../../shared/net/path.ts";
import type { SignalingMode } from "../../../shared/registry/signaling_modes.ts";
import { distinct } from "../core/paths.ts";
import type { Replica } from "../core/replica.ts";
import type { Terms } from "../core/terms.ts";
import type { Way } from "../core/way.ts";
import { VerifiedAddresses } from "./verified_addresses.ts";

/** A retransmission also goes through the peer's servers from this attempt on (RFC 8046 §3.2.3). */
const SERVER_ATTEMPT = 2;
const MAX_SERVERS = 4;
export const MAX_RELAYS = 4;

export const isRelay = ({ traffic, candidate }: Locator): boolean => traffic === "signaling" && !!candidate;

/** What is known of where the peer is, apart from any session. */
export interface Whereabouts {
  /** The peer's rendezvous servers. */
  readonly servers: readonly Path[];
  /** Where the peer was last reached. */
  readonly lastPath?: Path;
}

/** Chooses the ways that a session's packets take, and sends them. The other parts tell it what they have learnt. */
export class Routes {
  /** The paths that carry data now, as mobility chose them. None while only a relay is known. */
  paths: readonly Path[];
  /** The signaling mode in force, and whether its TCP connection is up. `Transport` sets both. */
  mode: SignalingMode;
  isStreamUp = false;
  /** The peer's latest LOCATOR_SET, and this host's latest announcement. `Locators` sets both. */
  peerLocators?: readonly Locator[];
  announcement?: { readonly paths: readonly Path[]; sent?: { readonly isOutstanding: boolean } };
  /** The path of the base exchange, and that again unless it led through a relay. */
  readonly controlPath: Path;
  readonly exchangePath?: Path;
  readonly verified: VerifiedAddresses;
  readonly #replica: Replica;
  readonly #peer: Whereabouts;
  readonly #usesIce: boolean;

  constructor(replica: Replica, peer: Whereabouts, terms: Terms, { path, relayed }: { path: Path; relayed: boolean }) {
    this.#replica = replica;
    this.#peer = peer;
    this.#usesIce = terms.icePacing !== undefined;
    this.mode = terms.signalingMode;
    this.controlPath = path;
    this.exchangePath = relayed ? undefined : path;
    this.paths = relayed ? [] : [path];
    this.verified = new VerifiedAddresses(path, this.#usesIce);
  }

  get path(): Path | undefined {
    return this.paths.at(0);
  }

  /** Until the TCP connection is up, plain ESP stands in for it (RFC 6261 §6). */
  get carrier(): Carrier {
    return this.mode !== "default" && this.isStreamUp ? "tcp" : this.datagramCarrier;
  }

  /** The carrier for a packet that must take one particular path, which TCP cannot promise. */
  get datagramCarrier(): Carrier {
    return this.mode === "default" ? "clear" : "esp";
  }

  /** The paths to the peer that do not depend on knowing where it is: its relays (RFC 9028 §4.5) and servers. */
  serverPaths(): Path[] {
    const { remote, relayTo } = this.controlPath;
    const named = this.peerLocators?.filter(isRelay) ?? [];
    const relays = this.#pathsTo(named.map(({ address, candidate }) => ({ address, port: candidate!.port })));
    const isUdp = (path: Path): boolean => path.remote.port !== PLAIN_IP;
    const servers = this.#peer.servers.filter((path) => isUdp(path) === isUdp(this.controlPath));
    return distinct([...relays, this.exchangePath ? undefined : { remote, relayTo }, ...servers.slice(0, MAX_SERVERS)]);
  }

  /** The peer's announced addresses, as places to try a new base exchange. Only verified ones, which cost no credit. */
  otherPaths(): Path[] {
    const { port } = this.controlPath.remote;
    const plain = this.peerLocators?.filter(({ candidate, traffic }) => !candidate && traffic !== "data") ?? [];
    const verified = plain.filter(({ address }) => this.verified.has(address));
    return this.#pathsTo(verified.map(({ address }) => ({ address, port })));
  }

  /** Where a packet goes on its `attempt`th transmission, from 0. The longer it is unanswered, the more ways. */
  ways(attempt: number, carrier: Carrier = this.carrier): Way[] {
    if (carrier === "tcp") return [{ carrier }];
    const announcingOn = attempt > 0 && this.announcement?.sent?.isOutstanding ? this.announcement.paths : [];
    const direct = distinct([this.path, ...announcingOn]);
    if (carrier === "esp") return direct.length > 0 ? direct.map((path) => ({ carrier, path })) : [{ carrier }];
    const servers = attempt >= SERVER_ATTEMPT || direct.length === 0 ? this.#serverWays(attempt) : [];
    const paths = distinct([...direct, ...servers]);
    return (paths.length > 0 ? paths : [this.#peer.lastPath]).map((path) => ({ carrier, path }));
  }

  /**
   * Where an announcement of this host's locators goes: along the paths of the latest one before the path in use. In
   * the clear, `viaServers` sends it through the peer's servers from the first transmission on.
   */
  announcementWays(attempt: number, carrier: "esp" | "clear", viaServers: boolean): Way[] {
    const direct = distinct([...this.announcement?.paths ?? [], attempt > 0 ? this.path : undefined]);
    const alsoServers = carrier === "clear" && (viaServers || this.#usesIce || attempt >= SERVER_ATTEMPT);
    return distinct([...direct, ...alsoServers ? this.#serverWays(attempt) : []]).map((path) => ({ carrier, path }));
  }

  send(packet: Uint8Array, ways: readonly Way[]): void {
    for (const { carrier, path } of ways) {
      this.#replica.send(packet, { carrier, path }, this.overdraftFor(path));
    }
  }

  /** The `overdraft` for a packet on `path`, or nothing if it is free. */
  overdraftFor(path?: Path): number | undefined {
    return this.verified.overdraftFor(path, this.#peer.servers);
  }

  #serverWays(attempt: number): Path[] {
    const { otherExits } = this.#replica;
    return this.serverPaths().flatMap((path) => [path, ...attempt >= SERVER_ATTEMPT ? otherExits.of(path) : []]);
  }

  #pathsTo(named: readonly Endpoint[]): Path[] {
    const { hearsay } = this.#replica;
    return named.filter((remote) => hearsay.maySendTo(remote)).slice(0, MAX_RELAYS).map((remote) => ({ remote }));
  }
}
