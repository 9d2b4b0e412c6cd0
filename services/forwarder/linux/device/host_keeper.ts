import type { Settings } from "../../../../shared/config/settings.ts";
import { SystemError } from "../../../../shared/linux/errno.ts";
import { DEVICE_DNS_ADDRESS } from "../../../../shared/net/device_dns.ts";
import { hitPrefixes } from "../../../../shared/net/hit.ts";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import { StateDirectory } from "../../../../shared/process/state_directory.ts";
import { type Millis, seconds, Timers } from "../../../../shared/runtime/clock.ts";
import type { Context } from "../../../../shared/runtime/context.ts";
import { causeOf, UserError } from "../../../../shared/runtime/user_error.ts";
import { answersDns, lsiPrefixes } from "../../control/addressing.ts";
import type { DevicePlan, HostObservation } from "../../control/machine.ts";
import { EXIT_TABLE } from "./exit_table.ts";
import { type HostPlan, keepLsis, type LinkPlan, planHost, planLink, planStopped, type Wishes } from "./host_plan.ts";
import { inheritedPlan, splitRouted } from "./leftovers.ts";
import { nodeGoesOn } from "./node_goes_on.ts";
import { addressNeeds, linkNeeds, meetAll, type Need, routingNeeds, tableAndSysctlNeeds } from "./needs.ts";
import { Nftables } from "./nftables.ts";
import { covers, hostPrefix, overlaps, type Prefix, splitPrefix } from "../../../../shared/net/prefix.ts";
import { MAX_NAMED, RepairLog } from "./repair_log.ts";
import { type HostRoute, type Listed, RouteTable, type Routing } from "./routing.ts";
import type { LinkState, Rtnetlink } from "./rtnetlink.ts";
import { servedPorts } from "./served_ports.ts";
import type { Shadowed } from "./subnet_plan.ts";
import { BorrowedSysctls } from "./sysctls.ts";
import type { TunDevice } from "./tun.ts";

/** Lets a burst of events end, and keeps the comparison out of the way of the messages that a move causes. */
const SETTLE: Millis = 50;
/** No event says that a failed repair would now succeed, so it is tried again at intervals that double. */
const FIRST_RETRY: Millis = 100;
const LAST_RETRY: Millis = seconds(10);
const GUARD_TABLES = 2;

/** Keeps the kernel as the plan says: compares the two after each event, and repairs what differs. */
export class HostKeeper {
  #link: LinkPlan;
  readonly #nftables = new Nftables(() => this.#compareSoon());
  readonly #timers: Timers<"compare" | "retry">;
  readonly #log: RepairLog;
  readonly #sysctls: BorrowedSysctls;
  readonly #settingsAtStart: Settings;
  #device: DevicePlan;
  /** Taken when the exit is turned on. */
  #servedPorts?: readonly number[];
  /** The plan of the latest comparison. */
  #plan?: HostPlan;
  #displaced?: { handler(prefixes: readonly Prefix[]): void; told: string };
  #retryAfter = FIRST_RETRY;
  #stopped = false;
  /** HITs have been in use on this host. A first start that fails leaves nothing behind. */
  #hadHits: boolean;
  /** A start that fails must not open the way round an exit that a crash has left closed. */
  #inheritedExit: boolean;

  constructor(private readonly context: Context, private readonly tun: TunDevice, private readonly kernel: Rtnetlink) {
    const { forwarder: { device, mtu }, routing } = context.settings;
    this.#link = planLink(device, mtu, routing.offer.length > 0);
    this.#timers = new Timers(context.clock);
    this.#log = new RepairLog(context);
    const routes = kernel.routes().filter(({ isOwn }) => isOwn);
    this.#hadHits = routes.length > 0;
    this.#inheritedExit = routes.some(({ table }) => table === RouteTable.EXIT);
    const index = tun.findLink(kernel)?.index ?? 0;
    this.#device = inheritedPlan(routes, kernel.addresses(index), index, lsiPrefixes(context.settings));
    this.#sysctls = new BorrowedSysctls(new StateDirectory(context.settings.state_dir), context.log);
    this.#settingsAtStart = context.settings;
    kernel.watch((route) => this.#matters(route), () => this.#compareSoon());
    this.#raiseDevice();
    this.#reconcile();
  }

  configure(plan: DevicePlan): void {
    this.#hadHits = true;
    this.#inheritedExit = false;
    const { networks = this.#device.networks, subnets = this.#device.subnets } = plan;
    this.#device = { ...keepLsis(plan, this.#device), networks, subnets };
    this.#reconcile();
  }

  reload(): void {
    this.#link = planLink(this.#link.name, this.#link.mtu, this.context.settings.routing.offer.length > 0);
    this.#reconcile();
  }

  /** The handler is told the parts of the networks' prefixes that real networks have taken, whenever those change. */
  watchDisplaced(handler: (prefixes: readonly Prefix[]) => void): void {
    this.#displaced = { handler, told: "" };
    this.#tellDisplaced();
  }

  isGuarded(): boolean {
    return this.#plan !== undefined && this.#nftables.has(this.#plan.tables[0]);
  }

  isOnRealNetwork(address: IpAddress): boolean {
    const { conflicts = [], shadowed = [] } = this.#plan ?? {};
    const holds = (network: string): boolean => covers(network, hostPrefix(address));
    return conflicts.some(holds) || shadowed.some(({ by }) => holds(by));
  }

  /** Reads the kernel, and changes nothing. */
  observe(): HostObservation & { shadowed: Shadowed[] } {
    const faults = [...this.#needs()].filter(({ met }) => !met).slice(0, MAX_NAMED).map((need) =>
      this.#log.describeFault(need)
    );
    const link = this.kernel.link(this.#link.name);
    const { addresses = [], claimed = [], conflicts = [], shadowed = [] } = this.#plan ?? {};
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
      shadowed: shadowed.slice(0, MAX_NAMED),
      faults: [...faults, ...astray.map((prefix) => `the kernel does not route ${prefix} into ${this.#link.name}`)],
      repairs: this.#log.repairs,
    };
  }

  /** The guard goes last, when HITs are unreachable without it. */
  stop(): void {
    this.#stopped = true;
    this.#timers.cancelAll();
    const { settings } = this.context;
    const keepsExit = settings.routing.exit !== undefined && (this.#inheritedExit || nodeGoesOn(this.#settingsAtStart));
    const tables = this.#plan?.tables ?? [];
    const link = this.tun.findLink(this.kernel);
    const steps = [
      () => link && this.kernel.removeLink(link.index),
      () => {
        const routing = this.#routing();
        // A resolv.conf that names hipnet's server then moves on at once, and its queries do not leave the host.
        const answeredDns = answersDns(settings) && !this.isOnRealNetwork(DEVICE_DNS_ADDRESS);
        const dns = answeredDns ? [hostPrefix(DEVICE_DNS_ADDRESS)] : [];
        const plan = this.#hadHits ? planStopped(routing, dns) : { routes: [], rules: [] };
        meetAll(routingNeeds(plan, keepsExit ? splitRouted(routing).others : routing, this.kernel));
      },
      () => {
        this.#sysctls.yieldToOthers();
        const kept = tables.filter(({ name }) => keepsExit && name === EXIT_TABLE);
        meetAll(tableAndSysctlNeeds({ tables: kept, borrowed: {} }, this.#nftables, this.#sysctls));
      },
      ...tables.slice(0, GUARD_TABLES).map(({ name }) => () => this.#nftables.remove(name)),
    ];
    for (const step of steps) {
      try {
        step();
      } catch (error) {
        this.context.log.warn("could not remove all that hipnet set on this host", { cause: causeOf(error) });
      }
    }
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
    if (this.#routes()) return true;
    const networks = (this.#device.networks ?? []).map(({ prefix }) => prefix);
    const watched = [...Object.values(hitPrefixes), ...lsiPrefixes(this.context.settings), ...networks];
    const touched = [prefix, ...gateway ? [hostPrefix(gateway)] : []];
    return isOwn || touched.some((prefix) => watched.some((own) => overlaps(own, prefix)));
  }

  /** This host has a subnet, an exit or an offer. */
  #routes(): boolean {
    const { offer, exit } = this.context.settings.routing;
    return offer.length > 0 || exit !== undefined || Boolean(this.#device.subnets?.length);
  }

  #compareSoon(): void {
    if (!this.#stopped && !this.#timers.has("compare")) this.#timers.set("compare", SETTLE, () => this.#reconcile());
  }

  #reconcile(): void {
    if (this.#stopped) return;
    this.#sysctls.yieldToOthers();
    const outcomes = Array.from(this.#needs(), (need) => ({ need, failure: need.met ? undefined : attempt(need) }));
    this.#log.noteComparison(outcomes);
    this.#log.noteConflicts(this.#plan?.conflicts ?? []);
    this.#log.noteShadowed(this.#plan?.shadowed ?? []);
    this.#tellDisplaced();
    if (outcomes.every(({ failure }) => failure === undefined)) {
      this.#timers.cancel("retry");
      this.#retryAfter = FIRST_RETRY;
    } else if (!this.#timers.has("retry")) {
      this.#timers.set("retry", this.#retryAfter, () => this.#reconcile());
      this.#retryAfter = Math.min(LAST_RETRY, 2 * this.#retryAfter);
    }
  }

  #tellDisplaced(): void {
    const prefixes = this.#plan?.displaced ?? [];
    if (!this.#displaced || this.#displaced.told === prefixes.join()) return;
    this.#displaced.told = prefixes.join();
    this.#displaced.handler(prefixes);
  }

  *#needs(): Generator<Need> {
    yield* linkNeeds(this.#link, this.tun, this.kernel);
    const link = this.tun.findLink(this.kernel);
    if (!link) return;
    const routing = this.#routing();
    const plan = this.#plan = planHost(this.#wishes(link), routing);
    yield* tableAndSysctlNeeds(plan, this.#nftables, this.#sysctls);
    yield* addressNeeds(plan, link.index, this.kernel);
    yield* routingNeeds(plan, routing, this.kernel);
  }

  /** Offers and the exit come from the settings, so that they hold from the start, before signaling has spoken. */
  #wishes({ index }: LinkState): Wishes {
    const { settings } = this.context;
    const { port, routing: { offer: offers, masquerade, exit } } = settings;
    this.#servedPorts = exit === undefined ? undefined : this.#servedPorts ?? servedPorts();
    return {
      ...this.#device,
      link: { ...this.#link, index },
      lsiPrefixes: lsiPrefixes(settings),
      offers,
      exit: exit === undefined ? undefined : this.#device.exit ?? {},
      routing: !this.#routes() ? undefined : {
        port,
        masquerade,
        servedPorts: this.#servedPorts ?? [],
        links: this.kernel.links(),
        sysctl: (path) => this.#sysctls.original(path),
      },
    };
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
