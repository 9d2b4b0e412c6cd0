/** NAT64 networks and port-mapping gateways, and what connects the services to them. */
import { throughNat64 } from "../../../services/forwarder/control/nat64_bus.ts";
import type { EdgeMeans } from "../../../services/mobility/host/edge.ts";
import { LEASE_SECONDS } from "../../../services/mobility/host/port_mapping/gateway.ts";
import { openNat, prefixesAdvertised, solicitRouters } from "../../../shared/bus/contract/edge.ts";
import { Dns64 } from "../../../shared/nat64/dns64.ts";
import { embed, extract } from "../../../shared/nat64/prefix.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { type Datagram, ip, protocols } from "./datagram.ts";
import { Nat, type NatKindName } from "./nat.ts";
import type { Network } from "./network.ts";
import type { Node } from "./node.ts";
import { diskOf, dnsOf } from "./resolver.ts";

export interface Nat64Options {
  prefix?: string;
  /** How hosts can learn the prefix. */
  tells?: "dns" | "advertisements";
  kind?: NatKindName;
}

/** An IPv6-only network whose one way out is a NAT64. Site N is 2001:db8:N::/64, and is seen as 203.0.113.N. */
export class Nat64 extends Nat {
  readonly prefix: string;
  readonly advertises: boolean;
  readonly #site: number;
  #hosts = 1;

  constructor(net: Network, site: number, options: Nat64Options = {}) {
    const { prefix = `2001:db8:64${site}::/96`, tells = "dns", kind = "port-preserving" } = options;
    super(net, kind, `203.0.113.${site}`);
    this.prefix = prefix;
    this.advertises = tells === "advertisements";
    this.#site = site;
    const server = dnsOf(net).server(this.dnsServer);
    for (const address of tells === "dns" ? ["192.0.0.170", "192.0.0.171"] : []) {
      server.add("ipv4only.arpa", "AAAA", embed(prefix, ip(address)));
    }
  }

  get dnsServer(): string {
    return `2001:db8:${this.#site}::53`;
  }

  /** Moves a node here. Without `dns` its resolv.conf stays as it is. */
  take(node: Node, { dns = true } = {}): void {
    if (dns) diskOf(node).files.resolvConf = `nameserver ${this.dnsServer}\n`;
    node.moveTo(`2001:db8:${this.#site}::${++this.#hosts}`, this);
  }

  /** What the NAT passes inwards has an IPv4 source. */
  override route(datagram: Datagram): void {
    const inbound = !datagram.source.includes(":");
    super.route(inbound ? { ...datagram, source: embed(this.prefix, datagram.source) } : datagram);
  }

  protected override routeOut(datagram: Datagram): void {
    const destination = extract([this.prefix], datagram.destination);
    if (destination) super.routeOut({ ...datagram, destination });
  }
}

/** Does what the real forwarder does with raw sockets, and returns the context that it runs in. */
export function forwarderAtEdge(context: Context, { host }: Node): Context {
  const { bus } = context;
  bus.on(solicitRouters, ({ ifindex }) => {
    const realm = host.interfaces.find(({ index }) => index === ifindex)?.realm;
    if (!(realm instanceof Nat64 && realm.advertises)) return;
    bus.send(prefixesAdvertised, { ifindex, prefixes: [{ prefix: realm.prefix, lifetime: 1800 }] });
  });
  bus.on(openNat, ({ local, remote, ifindex, hops }) => {
    const ends = { source: local.address, sourcePort: local.port, destination: remote.address };
    const datagram = {
      ...ends,
      destinationPort: remote.port,
      protocol: protocols.udp,
      payload: Uint8Array.of(0xff),
      hops,
    };
    host.send(datagram, ifindex);
  });
  return throughNat64(context);
}

export function edgeMeans(context: Context, node: Node): EdgeMeans {
  return {
    newDns64Lookup: () => new Dns64(context, dnsOf(node.net).hostFor(context.clock, diskOf(node).files)),
    openGateway({ inner }) {
      const nat = node.host.interfaces.find((link) => link.has(inner.address))!.realm as Nat;
      return {
        map: (done) =>
          context.clock.after(1, () => {
            if (!nat.mapsFrom) return done({ problem: "no answer" });
            nat.publish(nat.mapsFrom, inner.address, inner.port);
            done({ protocol: "PCP", outer: { address: nat.address, port: nat.mapsFrom }, seconds: LEASE_SECONDS });
          }),
        release(done) {
          if (nat.mapsFrom) nat.unpublish(nat.mapsFrom);
          done();
        },
      };
    },
  };
}
