import type { Fallback as Ways } from "../../../shared/bus/contract/websocket.ts";
import { type Endpoint, sameEndpoint } from "../../../shared/net/path.ts";
import { isStandIn, LOOPBACK, LOOPBACK_INDEX, sideOf } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type CandidatePath, NEVER } from "../paths/candidate_path.ts";
import type { TrackedPeer } from "../paths/tracked_peer.ts";

/** An association that has no path to try, as while ICE checks, gives UDP this long. */
const UDP_HEAD_START: Millis = 400;
/** How often the WebSockets are checked while no path works, and UDP while a WebSocket is in use. */
const retry = { webSocket: seconds(1), udp: seconds(5), answeredUdp: seconds(1) };
/** The WebSockets of servers wait while this host's own servers are asked, and longer if those answer. */
const forServers = { asked: 200, answering: seconds(10) };
/** A WebSocket is given up when UDP has been back for this long. */
const LINGER = seconds(5);

/** Turns to the peer's WebSockets while no other path works, and back to UDP when that does (RFC 9329 §9). */
export class Fallback {
  /** What signaling knows. */
  ways?: Ways;
  readonly #peer: TrackedPeer;
  #calledAt = NEVER;
  #retestedAt = NEVER;
  /** When this outage came to light. */
  #noticedAt?: Millis;

  constructor(peer: TrackedPeer) {
    this.#peer = peer;
  }

  /** Returns when it next has work. */
  run(): Millis {
    const { lost, unmanaged, current, udp } = this.#peer;
    this.#markRelays();
    if (!lost) this.#noticedAt = undefined;
    if (!udp || unmanaged) return Infinity;
    const isDialled = current && sideOf(current.path.remote) === "dialled";
    return Math.min(lost ? this.#call() : Infinity, isDialled ? this.#retestUdp() : this.#giveUp());
  }

  #call(): Millis {
    const { now, current, ice, active, chosenAt, startedAt, host } = this.#peer;
    // Only with ICE does a server carry data.
    const standIns = [...this.ways?.peer ?? [], ...ice ? this.ways?.servers ?? [] : []];
    if (standIns.length === 0 || host.locals.fit.length === 0) return Infinity;
    const lostAt = current?.failedAt ?? Math.max(chosenAt, startedAt);
    this.#noticedAt ??= now;
    // The checks of an idle association end, so that a peer that has gone keeps no connection open.
    if (!active && this.#calledAt > lostAt) return Infinity;
    const headStart = current ? NEVER : lostAt + UDP_HEAD_START;
    const dueAt = Math.max(this.#calledAt + retry.webSocket, headStart, this.#noticedAt + this.#patience(lostAt));
    if (now < dueAt) return dueAt;
    this.#calledAt = now;
    for (const remote of standIns) {
      const candidate = this.#peer.paths.learn({ remote, local: LOOPBACK, ifindex: LOOPBACK_INDEX }, now);
      if (candidate) Object.assign(candidate, { triggered: true, suspect: true, checks: 0 });
    }
    this.#markRelays();
    return now + retry.webSocket;
  }

  /** While this host's own servers answer over UDP, the trouble is elsewhere, and a server's WebSocket is no cure. */
  #patience(lostAt: Millis): Millis {
    const { id, host: { servers } } = this.#peer;
    const leadsToServers = this.ways!.peer.length === 0 || servers.has(id);
    if (!leadsToServers || servers.ids.every((server) => server === id)) return 0;
    return servers.answeredOverUdp(lostAt) ? forServers.answering : forServers.asked;
  }

  #retestUdp(): Millis {
    const peer = this.#peer;
    const { now, paths, locators, chosenAt } = peer;
    // The peer may not know the addresses and ports at which the settings say that it is.
    const missing = this.ways?.udp.filter((endpoint) =>
      (locators.find(endpoint)?.state ?? "DEPRECATED") === "DEPRECATED"
    );
    const others = (): CandidatePath[] => paths.all.filter(({ path }) => !isStandIn(path.remote));
    const interval = others().some(({ proven }) => proven) ? retry.answeredUdp : retry.udp;
    const dueAt = Math.max(this.#retestedAt, chosenAt) + interval;
    if (now < dueAt) return dueAt;
    this.#retestedAt = now;
    for (const endpoint of missing ?? []) locators.observe(endpoint, now);
    if (missing?.length) paths.rebuild();
    for (const candidate of others()) candidate.suspect = true;
    peer.retryChecks();
    return now + retry.answeredUdp;
  }

  /** Nothing is sent to a deprecated locator, so its connection closes. */
  #giveUp(): Millis {
    const { now, lost, current, chosenAt, locators, paths } = this.#peer;
    if (lost || isStandIn(current!.path.remote)) return Infinity;
    const spare = locators.all.filter(({ endpoint, state }) => isStandIn(endpoint) && state !== "DEPRECATED");
    if (spare.length === 0) return Infinity;
    const dueAt = Math.max(chosenAt, ...spare.map(({ seenAt }) => seenAt)) + LINGER;
    if (now < dueAt) return dueAt;
    for (const locator of spare) Object.assign(locator, { state: "DEPRECATED", deprecatedAt: now });
    paths.rebuild();
    return Infinity;
  }

  /** What comes from a stand-in does not say whether the peer is behind it, or a relay. */
  #markRelays(): void {
    if (!this.#peer.ice) return;
    const isPeer = (endpoint: Endpoint): boolean => !!this.ways?.peer.some((own) => sameEndpoint(own, endpoint));
    for (const locator of this.#peer.locators.all) {
      if (sideOf(locator.endpoint) === "dialled") locator.kind = isPeer(locator.endpoint) ? "host" : "relayed";
    }
  }
}
