import { join } from "node:path";
import { Host } from "./host.ts";
import { type Family, Link, Subnet } from "./link.ts";
import type { Namespaces } from "./namespaces.ts";

const MAX_SUBNETS = 255;

export interface LinkOptions {
  /** The addresses that the host starts with. Default: both. */
  families?: Family[];
  mtu?: number;
}

/** Hosts and links that exist only as long as this process, and have no way to the machine's real network. */
export class Network implements AsyncDisposable {
  readonly directory: string = Deno.makeTempDirSync({ prefix: "hipnet-" });
  readonly hosts: Host[] = [];
  #subnets = 0;
  #ports = 0;
  #disposed?: Promise<void>;

  constructor() {
    // Services that have given up root must still reach their configuration.
    Deno.chmodSync(this.directory, 0o755);
  }

  host(name: string): Promise<Host> {
    return this.#add(name, false);
  }

  router(name: string): Promise<Host> {
    return this.#add(name, true);
  }

  /** Connects a host to a gateway on a subnet of their own, or to a subnet that `lan` made. */
  async link(host: Host, to: Host | Subnet, { families = [4, 6], mtu = 1500 }: LinkOptions = {}): Promise<Link> {
    const shared = to instanceof Subnet;
    const subnet = shared ? to : this.#subnet(to);
    const link = new Link(host, host.links.length, subnet, shared ? `port${++this.#ports}` : subnet.device);
    host.links.push(link);
    await subnet.gateway.ip(
      `link add ${link.port} mtu ${mtu} type veth peer name ${link.device} mtu ${mtu} netns ${host.pid}`,
      `link set ${link.port} ${shared ? `master ${subnet.device} ` : ""}up`,
    );
    await host.ip(`link set ${link.device} up`);
    if (!shared) await this.#route(subnet, mtu < 1280 ? [4] : [4, 6]);
    await link.move(families);
    await link.operational();
    return link;
  }

  /** A switched subnet behind a gateway, for several hosts. */
  async lan(gateway: Host): Promise<Subnet> {
    const subnet = this.#subnet(gateway);
    await gateway.ip(`link add ${subnet.device} up address 02:00:00:00:00:01 type bridge mcast_snooping 0`);
    await this.#route(subnet, [4, 6]);
    return subnet;
  }

  /** The last lines that each background program wrote to standard error. */
  logs(lines: number = 60): string {
    return this.hosts.flatMap((host) => host.processes).filter(({ stderr }) => stderr.trim())
      .map(({ label, stderr }) => `--- ${label}\n${stderr.trimEnd().split("\n").slice(-lines).join("\n")}`).join("\n");
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#disposed ??= Promise.all(this.hosts.map((host) => host.destroy()))
      .then(() => Deno.remove(this.directory, { recursive: true }));
  }

  /** Whether the subnets behind this gateway are hidden from the routers above it. */
  protected hides(_gateway: Namespaces): boolean {
    return false;
  }

  #add(name: string, forwards: boolean): Promise<Host> {
    if (this.#disposed) throw new Error("the network is gone");
    const host = new Host(name, join(this.directory, name), forwards);
    this.hosts.push(host);
    return host.ready();
  }

  #subnet(gateway: Host): Subnet {
    if (this.#subnets === MAX_SUBNETS) throw new Error(`a network has at most ${MAX_SUBNETS} subnets`);
    return new Subnet(gateway, ++this.#subnets, this.hides(gateway));
  }

  /** The link over which the subnets behind a gateway are reached, unless it hides them. */
  #routedUplink(gateway: Namespaces): Link | undefined {
    return this.hides(gateway) ? undefined : this.hosts.find((host) => host === gateway)?.links[0];
  }

  /** Gives the gateway its addresses, and each router above it a route to the subnet. */
  async #route(subnet: Subnet, families: Family[]): Promise<void> {
    await subnet.gateway.ip(...families.map((f) => `address add ${subnet.prefixed(f, 1)} dev ${subnet.device}`));
    for (let uplink = this.#routedUplink(subnet.gateway); uplink; uplink = this.#routedUplink(uplink.gateway)) {
      const { gateway, v4, v6 } = uplink;
      if (v4) await gateway.ip(`route add ${subnet.prefixed(4, 0)} via ${v4}`);
      if (v6) await gateway.ip(`route add ${subnet.prefixed(6, 0)} via ${v6}`);
    }
  }
}
