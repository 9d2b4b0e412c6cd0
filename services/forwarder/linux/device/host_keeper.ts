import { SystemError } from "../../../../shared/linux/errno.ts";
import { DEVICE_DNS_ADDRESS } from "../../../../shared/net/device_dns.ts";
import { hitPrefixes } from "../../../../shared/net/hit.ts";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import { type Millis, seconds, Timers } from "../../../../shared/runtime/clock.ts";
import type { Context } from "../../../../shared/runtime/context.ts";
import { causeOf, UserError } from "../../../../shared/runtime/user_error.ts";
import { answersDns, lsiPrefixes } from "../../control/addressing.ts";
import type { DevicePlan, HostObservation } from "../../control/machine.ts";
import { type HostPlan, keepLsis, type LinkPlan, planHost, planLink, planStopped, type Routing } from "./host_plan.ts";
import { addressNeeds, isManaged, linkNeeds, type Need, routingNeeds, tableNeeds } from "./needs.ts";
import { Nftables } from "./nftables.ts";
import { covers, hostPrefix, overlaps, splitPrefix } from "../../../../shared/net/prefix.ts";
import { RepairLog } from "./repair_log.ts";
import type { HostRoute, Listed } from "./routing.ts";
import type { LinkState, Rtnetlink } from "./rtnetlink.ts";
import type { TunDevice } from "./tun.ts";

/** Lets a burst of events end, and keeps the comparison out of the way of the messages that a move causes. */
const SETTLE: Millis = 50;
/** No event says that a failed repair would now succeed, so it is tried again at intervals that double. */
const FIRST_RETRY: Millis = 100;
const LAST_RETRY: Millis = seconds(10);

/** Keeps the kernel as the plan says: compares the two after each event, and repairs what differs. */
export class HostKeeper {
  readonly #link: LinkPlan;
  readonly #nftables = new Nftables(() => this.#compareSoon());
  readonly #timers: Timers<"compare" | "retry">;
  readonly #log: RepairLog;
  #device: DevicePlan;
  /** The plan of the latest comparison. */
  #plan?: HostPlan;
  #retryAfter = FIRST_RETRY;
  #stopped = false;
  /** HITs have been in use on this host. A first start that fails leaves nothing behind. */
  #hadHits: boolean;

  constructor(private readonly context: Context, private readonly tun: TunDevice, private readonly kernel: Rtnetlink) {
    const { device, mtu } = context.settings.forwarder;
    this.#link = planLink(device, mtu);
    this.#timers = new Timers(context.clock);
    this.#log = new RepairLog(context);
    const routes = kernel.routes().filter(({ isOwn }) => isOwn);
    this.#hadHits = routes.length > 0;
    this.#device = this.#inherited(routes);
    kernel.watch((route) => this.#matters(route), () => this.#compareSoon());
    this.#raiseDevice();
    this.#reconcile();
  }

  configure(plan: DevicePlan): void {
    this.#hadHits = true;
    this.#device = keepLsis(plan, this.#device);
    this.#reconcile();
  }

  isGuarded(): boolean {
    return this.#plan !== undefined && this.#nftables.has(this.#plan.tables[0]);
  }

  isOnRealNetwork(address: IpAddress): boolean {
    return this.#plan?.conflicts.some((network) => covers(network, hostPrefix(address))) ?? false;
  }

  /** Reads the kernel, and changes nothing. */
  observe(): HostObservation {
    const faults = [...this.#needs()].filter(({ met }) => !met).map((need) => this.#log.describeFault(need));
    const link = this.kernel.link(this.#link.name);
    const { addresses = [], claimed = [], conflicts = [] } = this.#plan ?? {};
    const listed = link ? this.kernel.addresses(link.index).map(({ address }) => address) : [];
    const astray = claimed.filter((prefix) =>
      !link || this.kernel.interfaceTowards(splitPrefix(prefix).network) !== link.index
    );
    return {
      up: link?.up ?? false,
      mtu: link?.mtu ?? 0,
      addressed: addresses.length > 0 && addresses.every((address) => listed.includes(address)),
      routed: astray.length === 0,
      lsiConflicts: [...conflicts],
      faults: [...faults, ...astray.map((prefix) => `the kernel does not route ${prefix} into ${this.#link.name}`)],
      repairs: this.#log.repairs,
    };
  }

  /** The guard goes last, when HITs are unreachable without it. */
  stop(): void {
    this.#stopped = true;
    this.#timers.cancelAll();
    const link = this.tun.findLink(this.kernel);
    const steps = [
      () => link && this.kernel.removeLink(link.index),
      () => {
        const routing = this.#routing();
        // A resolv.conf that names hipnet's server then moves on at once, and its queries do not leave the host.
        const answeredDns = answersDns(this.context.settings) && !this.isOnRealNetwork(DEVICE_DNS_ADDRESS);
        const dns = answeredDns ? [hostPrefix(DEVICE_DNS_ADDRESS)] : [];
        const plan = this.#hadHits ? planStopped(routing, dns) : { routes: [], rules: [] };
        for (const need of routingNeeds(plan, routing, this.kernel)) if (!need.met) need.meet();
      },
      ...(this.#plan?.tables ?? []).map(({ name }) => () => this.#nftables.remove(name)),
    ];
    for (const step of steps) {
      try {
        step();
      } catch (error) {
        this.context.log.warn("could not remove all that hipnet set on this host", { cause: causeOf(error) });
      }
    }
  }

  /** Until signaling has spoken, the device keeps what a killed forwarder left on it. */
  #inherited(routes: HostRoute[]): DevicePlan {
    const index = this.tun.findLink(this.kernel)?.index ?? 0;
    return {
      addresses: this.kernel.addresses(index).filter(isManaged).map(({ address }) => address),
      routes: routes.filter(({ ifindex }) => ifindex === index),
    };
  }

  /** A forwarder that cannot have a working device does not start. */
  #raiseDevice(): void {
    for (const need of linkNeeds(this.#link, this.tun, this.kernel)) {
      try {
        if (!need.met) need.meet();
      } catch (error) {
        // Only the device's sysctl is not set through netlink.
        if (error instanceof SystemError || error instanceof UserError) throw error;
        throw new UserError(
          'IPv6 is off on new devices, and HITs need it; run "sysctl net.ipv6.conf.default.disable_ipv6=0"',
        );
      }
    }
  }

  #matters({ isOwn, prefix, gateway }: Listed<HostRoute>): boolean {
    const watched = [...Object.values(hitPrefixes), ...lsiPrefixes(this.context.settings)];
    const touched = [prefix, ...gateway ? [hostPrefix(gateway)] : []];
    return isOwn || touched.some((prefix) => watched.some((own) => overlaps(own, prefix)));
  }

  #compareSoon(): void {
    if (!this.#stopped && !this.#timers.has("compare")) this.#timers.set("compare", SETTLE, () => this.#reconcile());
  }

  #reconcile(): void {
    if (this.#stopped) return;
    const outcomes = Array.from(this.#needs(), (need) => ({ need, failure: need.met ? undefined : attempt(need) }));
    this.#log.noteComparison(outcomes);
    this.#log.noteConflicts(this.#plan?.conflicts ?? []);
    if (outcomes.every(({ failure }) => failure === undefined)) {
      this.#timers.cancel("retry");
      this.#retryAfter = FIRST_RETRY;
    } else if (!this.#timers.has("retry")) {
      this.#timers.set("retry", this.#retryAfter, () => this.#reconcile());
      this.#retryAfter = Math.min(LAST_RETRY, 2 * this.#retryAfter);
    }
  }

  *#needs(): Generator<Need> {
    yield* linkNeeds(this.#link, this.tun, this.kernel);
    const link = this.tun.findLink(this.kernel);
    if (!link) return;
    const routing = this.#routing();
    const plan = this.#plan = this.#planFor(link, routing);
    yield* tableNeeds(plan, this.#nftables);
    yield* addressNeeds(plan, link.index, this.kernel);
    yield* routingNeeds(plan, routing, this.kernel);
  }

  #planFor({ index }: LinkState, routing: Routing): HostPlan {
    const link = { ...this.#link, index };
    return planHost({ ...this.#device, link, lsiPrefixes: lsiPrefixes(this.context.settings) }, routing);
  }

  #routing(): Routing {
    return { routes: this.kernel.routes(), rules: this.kernel.rules() };
  }
}

/** Returns the cause of a failure. One that only a restart can cure ends the process, as any uncaught UserError does. */
function attempt(need: Need): string | undefined {
  try {
    need.meet();
  } catch (error) {
    if (error instanceof UserError) reportError(error);
    return causeOf(error);
  }
}
