import type { Host } from "../../../cli/sandbox/host.ts";
import type { Link, Subnet } from "../../../cli/sandbox/link.ts";
import type { Process } from "../../../cli/sandbox/process.ts";
import { until } from "../../../cli/sandbox/until.ts";
import type { Lab } from "./lab.ts";
import type { NatOptions } from "./nat.ts";
import { lacks } from "./programs.ts";

export const lacksNat64 = lacks("tayga") || lacks("named");

export interface Nat64Options extends NatOptions {
  /** Not 64:ff9b::/96, under which tayga refuses the lab's addresses. */
  prefix?: string;
  /** How hosts can learn the prefix: from BIND as DNS64, which is the default, or from Router Advertisements. */
  tells?: "dns" | "advertisements" | "nobody";
}

/** An IPv6-only network whose one way out is tayga, with a NAT behind it. */
export class Nat64Site {
  private constructor(readonly lab: Lab, readonly router: Host, readonly lan: Subnet, readonly prefix: string) {}

  static async create(lab: Lab, name: string, options: Nat64Options = {}): Promise<Nat64Site> {
    const { prefix = "2001:db8:ff64::/96", tells = "dns" } = options;
    const router = await lab.nat(name, options);
    const site = new Nat64Site(lab, router, await lab.lan(router), prefix);
    await Promise.all([
      site.#translate(),
      tells === "dns" && site.#serveDns(),
      tells === "advertisements" && site.advertise(),
    ]);
    return site;
  }

  get resolvConf(): string {
    return `nameserver ${this.lan.address(6, 1)}\n`;
  }

  /** A new host that is on this network alone. */
  async host(name: string): Promise<Host> {
    const host = await this.lab.linkedHost(name, { to: this.lan, families: [6] });
    host.setResolvConf(this.resolvConf);
    return host;
  }

  /**
   * Moves a host here from one of its links, resolv.conf included, and returns its link to this network.
   * `link.moveTo(from, [4])` takes it back.
   */
  async take(host: Host, from: Link = host.links[0]): Promise<Link> {
    const link = host.links.find(({ subnet }) => subnet === this.lan) ??
      await this.lab.link(host, this.lan, { families: [] });
    await from.moveTo(link, [6]);
    host.setResolvConf(this.resolvConf);
    return link;
  }

  /** Answers each Router Solicitation with the prefix. */
  async advertise({ prefix = this.prefix, hops = 255 } = {}): Promise<Process> {
    const program = new URL("advertiser.ts", import.meta.url).pathname;
    const words = [Deno.execPath(), "run", "-A", "--no-config", program, this.lan.device, prefix, `${hops}`];
    const process = this.router.spawn(words);
    await process.waitFor(/^advertising/);
    return process;
  }

  async #translate(): Promise<void> {
    const { router, prefix } = this;
    const pool = "192.168.255.0/24";
    const lines = ["tun-device nat64", "ipv4-addr 192.168.255.1", "ipv6-addr fd64::1", `prefix ${prefix}`];
    Deno.writeTextFileSync(router.path("tayga.conf"), [...lines, `dynamic-pool ${pool}`, ""].join("\n"));
    await router.run("tayga --config tayga.conf --mktun");
    await router.ip("link set nat64 up", `route add ${pool} dev nat64`, `route add ${prefix} dev nat64`);
    router.spawn("tayga --config tayga.conf --nodetach");
    await until("tayga to start", async () => (await router.run("ip link show nat64")).includes("LOWER_UP"));
  }

  /** BIND knows ipv4only.arpa by itself. Its own empty root keeps it from asking anyone. */
  async #serveDns(): Promise<void> {
    const { router } = this;
    Deno.writeTextFileSync(router.path("root"), "$TTL 300\n@ SOA ns root 1 1h 1h 1d 300\n@ NS ns\nns A 127.0.0.1\n");
    Deno.writeTextFileSync(
      router.path("named.conf"),
      `options {
        directory "${router.directory}"; pid-file none; session-keyfile none; notify no; dnssec-validation no;
        allow-recursion { any; }; listen-on { none; }; empty-zones-enable no; dns64 ${this.prefix} {};
      };
      controls {};
      zone "." { type primary; file "root"; };`,
    );
    router.spawn("named -g -n 1 -c named.conf");
    const ask = `dig +short +tries=1 +time=1 @${this.lan.address(6, 1)} ipv4only.arpa AAAA`;
    await until("BIND to serve DNS64", async () => /^[\da-f]+:/.test((await router.try(ask)).stdout));
  }
}
