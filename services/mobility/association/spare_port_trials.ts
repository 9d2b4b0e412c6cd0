import { openNat } from "../../../shared/bus/contract/edge.ts";
import { ipFamily } from "../../../shared/net/ip.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { NEVER } from "../paths/candidate_path.ts";
import { isOuter } from "../paths/path_table.ts";
import type { TrackedPeer } from "../paths/tracked_peer.ts";

/** A relayed association makes its first trial after this long, and each further one as long after the last. */
const TRIAL_PAUSE = seconds(5);
/** How far the opening packet of each trial goes: past one NAT, two, a carrier's, and all the way. */
const HOPS = [2, 3, 6, 64];
/** This host's checks from the new port wait so long, and then their usual interval, for the peer's to come first. */
const PEER_FIRST = seconds(1);
/** The most opening packets in one trial. */
const MAX_OPENINGS = 4;

/**
 * Tries spare ports while only a relayed path works.
 *
 * A Linux router without a drop rule on its input tracks a check that comes too early, and then gives its host's own
 * packets to that sender another port. Between two such routers, whoever sends first spoils the pair of ports. So from
 * a new port this host sends a packet that opens its own NAT and dies before the peer's, and lets the peer check first.
 */
export class SparePortTrials {
  readonly #peer: TrackedPeer;
  readonly #announcer: { sparePort?: number };
  #tried: readonly number[] = [];
  #triedAt = NEVER;
  /** Where the hosts were seen at the last trial. A move of either starts the trials over. */
  #between = "";

  constructor(peer: TrackedPeer, announcer: { sparePort?: number }) {
    this.#peer = peer;
    this.#announcer = announcer;
  }

  /** Forms paths from a spare port, without telling the peer. */
  use(): void {
    const { paths, host } = this.#peer;
    paths.sparePort = host.sparePort.take(this.#peer);
    paths.rebuild();
  }

  /** Makes the trial that is due, or gives the port up if it is not needed. Returns when it next has work. */
  run(): Millis {
    const { now, current, chosenAt, active, paths, host } = this.#peer;
    if (current?.path.localPort) return Infinity;
    if (!current?.relayed) {
      if (paths.sparePort === undefined) return Infinity;
      paths.sparePort = this.#announcer.sparePort = undefined;
      this.#tried = [];
      host.sparePort.release(this.#peer);
      paths.rebuild();
      return Infinity;
    }
    if (!active || host.servers.natVariesPorts) return Infinity;
    const between = this.#outerAddresses();
    if (between !== this.#between) this.#tried = [];
    this.#between = between;
    if (this.#tried.length === HOPS.length) return Infinity;
    const dueAt = Math.max(chosenAt, this.#triedAt) + TRIAL_PAUSE;
    if (now < dueAt) return dueAt;
    this.#try();
    return now + TRIAL_PAUSE;
  }

  #outerAddresses(): string {
    const { locators: { all }, host } = this.#peer;
    const theirs = all.filter((locator) => isOuter(locator, all)).map(({ endpoint }) => endpoint);
    return [...new Set([...host.servers.reflexive, ...theirs].map(({ address }) => address))].sort().join();
  }

  #try(): void {
    const { now, paths, locators, host } = this.#peer;
    if (this.#tried.length === 0) host.edge.recheck();
    const hops = HOPS[this.#tried.length];
    const spoiled = paths.sparePort === undefined ? this.#tried : [...this.#tried, paths.sparePort];
    const port = paths.sparePort = this.#announcer.sparePort = host.sparePort.takeOther(this.#peer, spoiled);
    this.#tried = [...this.#tried, port];
    this.#triedAt = now;
    paths.rebuild();
    const fresh = paths.all.filter(({ path, relayed }) => path.localPort === port && !relayed);
    for (const candidate of fresh) candidate.checkedAt = now + PEER_FIRST;
    const outward = fresh.filter(({ path, remote }) => ipFamily(path.local!) === 4 && isOuter(remote, locators.all));
    for (const { path, exit } of outward.slice(0, MAX_OPENINGS)) {
      const local = { address: exit.local.address, port };
      host.context.bus.send(openNat, { local, ifindex: exit.ifindex, remote: path.remote, hops });
    }
  }
}
