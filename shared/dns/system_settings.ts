import { parseHostName } from "../config/address.ts";
import { dnsEndpoint } from "../config/sections/dns.ts";
import { DNS_PORT, INTERNAL_DOMAIN } from "../net/device_dns.ts";
import { type IpAddress, parseIp } from "../net/ip.ts";
import { type Endpoint, formatEndpoint, sameEndpoint } from "../net/path.ts";
import type { DnsContext, DnsHost } from "./dns_host.ts";
import { RESOLVED_STUBS } from "./system_files.ts";

const MAX_SERVERS = 8;
const MAX_SEARCH_DOMAINS = 6;

function wordsByLine(text: string): string[][] {
  return text.split("\n").map((line) => line.replace(/[#;].*/s, "").trim().split(/\s+/));
}

export function nameservers(resolvConf: string): Endpoint[] {
  return wordsByLine(resolvConf).flatMap(([keyword, value]) => {
    const address = keyword === "nameserver" && value ? parseIp(value) : undefined;
    return address ? [{ address, port: DNS_PORT }] : [];
  });
}

/** Would a query to `server` arrive at a socket bound to `listen`? */
export function reaches(server: Endpoint, listen: Endpoint): boolean {
  const wildcard = listen.address === "0.0.0.0" || listen.address === "::";
  return sameEndpoint(server, listen) ||
    wildcard && server.port === listen.port && /^(127\.|::1$)/.test(server.address);
}

/** What this host's files say about names. They are read at each use, because DHCP rewrites them at any time. */
export class SystemSettings {
  readonly #context: DnsContext;
  readonly #host: DnsHost;
  #lastUsable: Endpoint[] = [];

  constructor(context: DnsContext, host: DnsHost) {
    this.#context = context;
    this.#host = host;
  }

  /**
   * The servers to ask about a name, or about most names. hipnet's own is never among them. If the system names no
   * other, they are those that it last named.
   */
  upstream(name = ""): Endpoint[] {
    const { upstream, listen } = this.#context.settings.dns;
    const own = dnsEndpoint(listen);
    const named = upstream.length > 0 ? upstream.flatMap((text) => dnsEndpoint(text) ?? []) : this.#systemServers(name);
    const usable = named.filter((server) => !own || !reaches(server, own)).slice(0, MAX_SERVERS);
    if (usable.length > 0) this.#lastUsable = usable;
    return this.#lastUsable;
  }

  /** A text that changes when the servers do, also those behind systemd-resolved. */
  fingerprint(): string {
    return [...this.upstream(), ...nameservers(this.#host.read("resolvedUpstream"))].map(formatEndpoint).join();
  }

  searchDomains(): string[] {
    const line = wordsByLine(this.#host.read("resolvConf")).findLast(([word]) =>
      word === "search" || word === "domain"
    );
    // A name under hip.internal gives a HIT or an LSI, and never the address of a host.
    const domains = (line ?? []).slice(1).flatMap((domain) => parseHostName(domain) ?? []);
    return domains.filter((domain) => domain !== INTERNAL_DOMAIN).slice(0, MAX_SEARCH_DOMAINS);
  }

  /** A name's addresses in /etc/hosts. */
  hostAddresses(name: string): IpAddress[] {
    const lines = this.#host.read("hosts").toLowerCase().split("\n").filter((line) => line.includes(name));
    return wordsByLine(lines.join("\n"))
      .flatMap(([address, ...names]) => names.includes(name) && parseIp(address) || []);
  }

  /**
   * systemd-resolved knows best where and how to ask. But it would send a name that hipnet has claimed back to hipnet,
   * so for those the servers behind it are asked.
   */
  #systemServers(name: string): Endpoint[] {
    const claim = this.#host.read("claimedDomains");
    const [, ...domains] = wordsByLine(claim).find(([keyword]) => keyword === "search") ?? [];
    const isClaimed = domains.some((domain) => domain === "." || `.${name}`.endsWith(`.${domain}`));
    // Version 247 lists hipnet's link among the servers behind it, and without the port.
    const [own] = nameservers(claim);
    return nameservers(this.#host.read("resolvConf")).flatMap((server) => {
      const behind = isClaimed && RESOLVED_STUBS.includes(server.address) && this.#host.read("resolvedUpstream");
      return behind ? nameservers(behind) : [server];
    }).filter(({ address }) => address !== own?.address);
  }
}
