import type { Namespaces } from "./namespaces.ts";
import { until } from "./until.ts";

export type Family = 4 | 6;

/** A /24 and a /64, in which the gateway is number 1. */
export class Subnet {
  readonly gateway: Namespaces;
  /** The gateway's interface that has the address. */
  readonly device: string;
  readonly #v4: string;
  readonly #v6: string;
  #last = 1;

  constructor(gateway: Namespaces, index: number, isPrivate: boolean) {
    this.gateway = gateway;
    this.device = `net${index}`;
    // The benchmarking range of RFC 2544, short of the half that LSIs use, and the documentation prefix of RFC 3849.
    this.#v4 = `${isPrivate ? "192.168" : "198.18"}.${index}.`;
    this.#v6 = `2001:db8:${index}::`;
  }

  address(family: Family, number: number): string {
    return (family === 4 ? this.#v4 : this.#v6) + number;
  }

  prefixed(family: Family, number: number): string {
    return `${this.address(family, number)}/${family === 4 ? 24 : 64}`;
  }

  /** The next number in turn, from 2 to 254. */
  allocate(): number {
    return this.#last = this.#last === 254 ? 2 : this.#last + 1;
  }
}

export interface DropOptions {
  /** An nftables expression, such as "meta protocol ip6" or "numgen random mod 100 < 20". Without it, everything. */
  match?: string;
  /** As the host sees it. */
  direction?: "in" | "out" | "both";
}

/** A cable from a host to its gateway, with the host's addresses and default routes on it. */
export class Link {
  readonly host: Namespaces;
  readonly subnet: Subnet;
  /** The host's interface: eth0, eth1, ... */
  readonly device: string;
  /** The interface at the gateway's end. */
  readonly port: string;
  readonly #metric: number;
  #number = 0;
  #families: Family[] = [];

  /** `place` counts from 0 among the host's links, the preferred one first. */
  constructor(host: Namespaces, place: number, subnet: Subnet, port: string) {
    this.host = host;
    this.subnet = subnet;
    this.port = port;
    this.device = `eth${place}`;
    this.#metric = 100 * (place + 1);
  }

  get gateway(): Namespaces {
    return this.subnet.gateway;
  }

  get v4(): string | undefined {
    return this.#families.includes(4) ? this.subnet.address(4, this.#number) : undefined;
  }

  get v6(): string | undefined {
    return this.#families.includes(6) ? this.subnet.address(6, this.#number) : undefined;
  }

  /** Takes the old addresses away and then adds new ones, of these families. With none, the link has no address. */
  move(families: Family[] = this.#families): Promise<void> {
    return this.host.ip(...this.#withdraw(), ...this.#assign(families));
  }

  /** Takes this link's addresses away and then gives another link of the same host new ones. */
  moveTo(other: Link, families: Family[] = this.#families): Promise<void> {
    return this.host.ip(...this.#withdraw(), ...other.#withdraw(), ...other.#assign(families));
  }

  /** Pulls or plugs the cable at the gateway's end. The host keeps its addresses. */
  setCarrier(on: boolean): Promise<void> {
    const addresses = on ? [`address replace ${this.subnet.prefixed(6, 1)} dev ${this.subnet.device}`] : [];
    return this.gateway.ip(`link set ${this.port} ${on ? "up" : "down"}`, ...addresses);
  }

  /** The kernel notes a new carrier up to a second late, and sends nothing until then. */
  async operational(): Promise<void> {
    await Promise.all(
      this.ends().map(([host, device]) => {
        const isUp = async (): Promise<boolean> => (await host.run(`ip link show ${device}`)).includes("state UP");
        return until(`${device} of ${host.name} to come up`, isUp);
      }),
    );
  }

  /** Drops packets without a sign to either end, in place of any earlier rule. ARP and neighbour discovery go on. */
  async drop({ match = "", direction = "both" }: DropOptions = {}): Promise<void> {
    const rules = `meta protocol arp accept; icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept;
      ${match} drop;`;
    await this.#filter(direction === "out" ? "" : rules, direction === "in" ? "" : rules);
  }

  heal(): Promise<void> {
    return this.#filter("", "");
  }

  ends(): [Namespaces, string][] {
    return [[this.host, this.device], [this.gateway, this.port]];
  }

  async #filter(...rules: [atHost: string, atGateway: string]): Promise<void> {
    await Promise.all(
      this.ends().map(([host, device], end) => {
        const table = `table netdev faults_${device}`;
        const chain = `chain arriving { type filter hook ingress device ${device} priority 0; ${rules[end]} }`;
        return host.nft(`add ${table}\ndelete ${table}\n${rules[end] && `${table} {\n${chain}\n}`}`);
      }),
    );
  }

  #withdraw(): string[] {
    const commands = this.#families.flatMap((family) => [
      `address delete ${this.subnet.prefixed(family, this.#number)} dev ${this.device}`,
      // An IPv4 route goes with the last address; an IPv6 route does not.
      ...family === 6 ? [`route delete ${this.#defaultRoute(6)}`] : [],
    ]);
    this.#families = [];
    return commands;
  }

  #assign(families: Family[]): string[] {
    this.#families = families;
    if (families.length > 0) this.#number = this.subnet.allocate();
    return families.flatMap((family) => [
      `address add ${this.subnet.prefixed(family, this.#number)} dev ${this.device}${family === 6 ? " nodad" : ""}`,
      `route replace ${this.#defaultRoute(family)}`,
    ]);
  }

  #defaultRoute(family: Family): string {
    return `default via ${this.subnet.address(family, 1)} dev ${this.device} metric ${this.#metric}`;
  }
}
