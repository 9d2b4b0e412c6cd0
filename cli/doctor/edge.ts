/** What lies between this host and the internet, as it is now: routes, NAT64, and the gateway's port mapping. */
import { examineEdge } from "../../shared/bus/contract/edge.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { SystemDnsHost } from "../../shared/dns/system_dns_host.ts";
import { SystemError } from "../../shared/linux/errno.ts";
import { SOCK_DGRAM } from "../../shared/linux/libc.ts";
import { Dns64, type Dns64Answer } from "../../shared/nat64/dns64.ts";
import { synthesize } from "../../shared/nat64/routes.ts";
import { FAR_AWAY } from "../../shared/net/far_away.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import { formatEndpoint, HIP_UDP_PORT } from "../../shared/net/path.ts";
import { systemClock } from "../../shared/process/system_clock.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { DatagramSocket } from "../client/datagram_socket.ts";
import { connectBus } from "../client/running_node.ts";
import { type Finding, ok, skip, warn } from "./finding.ts";

/** A gateway that is silent to all three protocols takes over 5 s. */
const EXAMINE_WITHIN = seconds(15);

type Examined = ReplyOf<typeof examineEdge>;

/** Connecting a UDP socket sends nothing. */
function hasRoute(address: IpAddress): boolean {
  try {
    new DatagramSocket({ address, port: HIP_UDP_PORT }, SOCK_DGRAM, 0, { marked: true })[Symbol.dispose]();
    return true;
  } catch (error) {
    if (error instanceof SystemError) return false;
    throw error;
  }
}

/** Only the node talks to the routers, so that a diagnostic never leaves a mapping behind. */
async function askNode(settings: Settings): Promise<Examined | undefined> {
  try {
    await using bus = await connectBus(settings);
    return await bus.ask(examineEdge, {}, EXAMINE_WITHIN);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
  }
}

function askDns64(settings: Settings): Promise<Dns64Answer> {
  const counters = new Counters();
  const random = (length: number): Uint8Array => crypto.getRandomValues(new Uint8Array(length));
  const host = new SystemDnsHost(counters, settings.state_dir, () => settings.routing.exit !== undefined);
  return new Promise((done) => new Dns64({ settings, counters, random, clock: systemClock() }, host).ask(done));
}

/** Starts to look when it is made. */
export class ObservedEdge {
  /** Whether there is a route to the internet, by family. */
  readonly routed = { 4: hasRoute(FAR_AWAY[4]), 6: hasRoute(FAR_AWAY[6]) };
  readonly #examined: Promise<Examined | undefined>;
  readonly #dns64: Promise<Dns64Answer>;

  constructor(private readonly settings: Settings, nodeRuns: boolean) {
    this.#examined = nodeRuns ? askNode(settings) : Promise.resolve(undefined);
    this.#dns64 = this.routed[6] ? askDns64(settings) : Promise.resolve({ prefixes: [] });
  }

  /** Gives the address that this host sends to for each one: the same, or one in the NAT64 prefix. */
  async translation(): Promise<(address: IpAddress) => IpAddress> {
    const [prefix] = this.routed[4] ? [] : (await this.#nat64()).prefixes;
    const lsis = new LsiPool(this.settings.lsi_prefix);
    return (address) => prefix && !hasRoute(address) && synthesize(prefix, address, lsis) || address;
  }

  /** `reached` names a host that has just answered through the translator. */
  async checkNat64(reached?: string): Promise<Finding> {
    if (!this.routed[6]) return ok("nat64", "there can be none without IPv6");
    const { prefixes, source } = await this.#nat64();
    if (prefixes.length > 0) {
      const use = this.routed[4]
        ? ", but IPv4 needs no translator here"
        : reached
        ? `, and ${reached} answers through it`
        : "";
      return ok("nat64", `${source} the prefix ${prefixes.join(" and ")}${use}`);
    }
    const { problem } = await this.#dns64;
    const inDns = problem ? `DNS cannot tell (${problem})` : "DNS gives no prefix";
    if (this.routed[4]) return ok("nat64", `${inDns}, and IPv4 needs no translator here`);
    const ofRouters = await this.#examined ? "no router advertises one" : "only a running node asks the routers";
    const fix = "use this network's own DNS server, or give hubs and peers IPv6 addresses";
    return warn("nat64", `IPv4 is out of reach: this host has no route for it, ${inDns}, and ${ofRouters}`, fix);
  }

  async isMapped(): Promise<boolean> {
    return "outer" in ((await this.#examined)?.mapping ?? {});
  }

  async checkMapping(): Promise<Finding> {
    const { mobility, transport, port } = this.settings;
    if (!mobility.port_mapping || transport === "ip") {
      const fix = transport === "ip" ? 'set transport = "auto"' : "set port_mapping = true under [mobility]";
      return skip("mapping", "the settings keep the gateway from being asked for a port", fix);
    }
    const examined = await this.#examined;
    if (!examined) return skip("mapping", "only a running node asks the gateway for a port", 'run "hipnet up"');
    const { mapping } = examined;
    if (!mapping) return ok("mapping", "none is asked for, since no IPv4 NAT is in sight");
    if ("outer" in mapping) {
      const { gateway, outer, protocol } = mapping;
      return ok("mapping", `by ${protocol}, ${gateway} forwards ${formatEndpoint(outer)} to UDP port ${port} here`);
    }
    const fix = "if peers are relayed, turn on PCP, NAT-PMP or UPnP in the router";
    return skip("mapping", `${mapping.gateway} maps no port (${mapping.problem})`, fix);
  }

  async #nat64(): Promise<{ prefixes: readonly string[]; source: string }> {
    const prefixes = (await this.#examined)?.advertised ?? [];
    if (prefixes.length > 0) return { prefixes, source: "a router advertises" };
    return { prefixes: (await this.#dns64).prefixes, source: "DNS gives" };
  }
}
