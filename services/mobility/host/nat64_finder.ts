import { nat64Prefixes, prefixesAdvertised, solicitRouters } from "../../../shared/bus/contract/edge.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import type { Dns64 } from "../../../shared/nat64/dns64.ts";
import { MAX_PREFIXES } from "../../../shared/nat64/prefix.ts";
import { ipToBytes } from "../../../shared/net/ip.ts";
import type { Prefix } from "../../../shared/net/prefix.ts";
import { type Millis, minutes, seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import type { LocalAddresses } from "./local_addresses.ts";

/** RFC 4861 §6.3.7. */
const SOLICITATIONS = { count: 3, interval: seconds(4) };

/**
 * resolv.conf may name the new network's server only some time after a move. So DNS is consulted again after this share
 * of the time since the move, within these bounds. No packet is sent while a server's last answer is within its TTL.
 */
const LOOKING = { share: 1 / 4, soonest: 100, latest: minutes(60) };
/** While paths fail, the servers are asked this often whatever the TTL, in case the prefix has changed. */
const RECHECK_PAUSE = seconds(30);

/** A restarted mobility leaves the forwarder its old prefixes for so long, while it finds them again. */
const FIRST_SEARCH = seconds(3);

export type Dns64Lookup = Pick<Dns64, "ask">;

/** An interface with a default route for IPv6 and none for IPv4, and what is known of the network that it is on. */
interface Uplink {
  /** The first 64 bits of each of its addresses. An interface that keeps none of them is on another network. */
  subnets: string[];
  /** What routers have advertised, and when each expires. */
  readonly advertised: Map<Prefix, Millis>;
  fromDns: readonly Prefix[];
}

/** Finds the NAT64 prefixes of the IPv6-only uplinks, from their routers (RFC 8781) or else from DNS (RFC 7050). */
export class Nat64Finder {
  readonly #timers: Timers<"solicit" | "dns" | "expiry" | "first-search">;
  readonly #rechecks = new TokenBucket(seconds(1) / RECHECK_PAUSE, 1);
  #uplinks = new Map<number, Uplink>();
  #hasIpv4 = false;
  #addresses = "";
  #movedAt: Millis = 0;
  #dns?: Dns64Lookup;
  #known = "";

  /** `newLookup` makes a look-up that remembers nothing, and `changed` is called when a router or DNS has brought news. */
  constructor(
    private readonly context: Context,
    private readonly locals: Pick<LocalAddresses, "defaultExits" | "useNat64">,
    private readonly newLookup: () => Dns64Lookup,
    private readonly changed: () => void,
  ) {
    this.#timers = new Timers(context.clock);
    context.bus.on(prefixesAdvertised, (body) => this.#advertised(body));
    this.#timers.set("first-search", FIRST_SEARCH, () => this.publish());
  }

  get advertised(): Prefix[] {
    return [...new Set([...this.#uplinks.values()].flatMap(({ advertised }) => [...advertised.keys()]))];
  }

  /** This host's addresses or routes may have changed. */
  refresh(): void {
    const withIpv4 = new Set(this.locals.defaultExits(4).map(({ ifindex }) => ifindex));
    const exits = this.locals.defaultExits(6).filter(({ ifindex }) => !withIpv4.has(ifindex));
    const addresses = `${[...withIpv4]} ${exits.map(({ ifindex, local }) => `${ifindex} ${local.address}`)}`;
    if (addresses === this.#addresses) return;
    this.#addresses = addresses;
    this.#hasIpv4 = withIpv4.size > 0;
    const before = this.#uplinks;
    this.#uplinks = new Map();
    for (const [ifindex, own] of Map.groupBy(exits, ({ ifindex }) => ifindex)) {
      const subnets = own.map(({ local }) => ipToBytes(local.address).subarray(0, 8).join());
      const old = before.get(ifindex);
      const stays = old?.subnets.some((subnet) => subnets.includes(subnet));
      this.#uplinks.set(ifindex, { advertised: new Map(), fromDns: [], ...stays && old, subnets });
    }
    this.#apply();
    this.#movedAt = this.context.clock.now();
    this.#dns = this.#uplinks.size > 0 ? this.newLookup() : undefined;
    if (!this.#dns) return this.#timers.cancelAll();
    this.#solicit(SOLICITATIONS.count);
    this.#timers.set("dns", 0, () => this.#askDns());
  }

  /** A path has failed. */
  recheck(): void {
    if (!this.#dns || !this.#rechecks.take(this.context.clock.now())) return;
    this.#dns = this.newLookup();
    this.#askDns();
  }

  /** Asks the routers once, and says whether there are any to ask. */
  solicit(): boolean {
    for (const ifindex of this.#uplinks.keys()) this.context.bus.send(solicitRouters, { ifindex });
    return this.#uplinks.size > 0;
  }

  #solicit(count: number): void {
    this.solicit();
    if (count === 1) return;
    this.#timers.set("solicit", SOLICITATIONS.interval, () => {
      if ([...this.#uplinks.values()].some(({ advertised }) => advertised.size === 0)) this.#solicit(count - 1);
    });
  }

  #advertised({ ifindex, prefixes }: BodyOf<typeof prefixesAdvertised>): void {
    const advertised = this.#uplinks.get(ifindex)?.advertised;
    if (!advertised) return;
    for (const { prefix, lifetime } of prefixes.toSorted((a, b) => a.lifetime - b.lifetime)) {
      if (lifetime === 0) advertised.delete(prefix);
      else if (advertised.has(prefix) || advertised.size < MAX_PREFIXES) {
        advertised.set(prefix, this.context.clock.now() + seconds(lifetime));
      }
    }
    this.#expire();
  }

  #expire(): void {
    const now = this.context.clock.now();
    let next = Infinity;
    for (const { advertised } of this.#uplinks.values()) {
      for (const [prefix, expires] of advertised) {
        if (expires <= now) advertised.delete(prefix);
        else next = Math.min(next, expires);
      }
    }
    if (next === Infinity) this.#timers.cancel("expiry");
    else this.#timers.set("expiry", next - now, () => this.#expire());
    if (this.#apply()) this.changed();
    if (!this.#timers.has("dns")) this.#askDns();
  }

  /** One source of prefixes is used, and the routers come first (RFC 8781 §5.1). */
  #askDns(): void {
    const [dns, { clock }] = [this.#dns, this.context];
    if (!dns || [...this.#uplinks.values()].every(({ advertised }) => advertised.size > 0)) return;
    const pause = Math.min(Math.max(LOOKING.share * (clock.now() - this.#movedAt), LOOKING.soonest), LOOKING.latest);
    this.#timers.set("dns", pause, () => this.#askDns());
    dns.ask(({ prefixes, problem }) => {
      // While DNS is silent, the last answer holds.
      if (dns !== this.#dns || problem) return;
      for (const uplink of this.#uplinks.values()) uplink.fromDns = prefixes;
      if (this.#apply()) this.changed();
    });
  }

  get #translators(): BodyOf<typeof nat64Prefixes>["translators"] {
    return [...this.#uplinks].flatMap(([ifindex, { advertised, fromDns }]) =>
      (advertised.size > 0 ? [...advertised.keys()] : fromDns).map((prefix) => ({ ifindex, prefix }))
    );
  }

  /** Puts what has been found to use, and says whether it is news. */
  #apply(): boolean {
    const translators = this.#translators;
    const known = translators.length > 0 ? JSON.stringify([translators, this.#hasIpv4]) : "";
    if (known === this.#known) return false;
    this.#known = known;
    this.locals.useNat64(translators);
    this.#timers.cancel("first-search");
    this.publish();
    if (known) this.context.log.info("found NAT64", { prefixes: translators.map(({ prefix }) => prefix).join(" ") });
    return true;
  }

  publish(): void {
    if (this.#timers.has("first-search")) return;
    this.context.bus.send(nat64Prefixes, { translators: this.#translators, onlyWay: !this.#hasIpv4 });
  }
}
