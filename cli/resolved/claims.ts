/** Which names systemd-resolved may send to hipnet without harm to the host's DNS. */
import type { Settings } from "../../shared/config/settings.ts";
import { DNS_PORT, INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import type { Scope } from "./resolvectl.ts";

export const EVERY_NAME = ".";

/** The reverse zones of both HIT prefixes. */
const HIT_ZONES = ["1.0.0.1.0.0.2.ip6.arpa", "2.0.0.1.0.0.2.ip6.arpa"];

/** The domains that hipnet answers by itself: hip.internal, and the reverse zones of HITs and LSIs. */
export function ownDomains({ lsi_prefix }: Settings): string[] {
  const { network, prefixLength } = new LsiPool(lsi_prefix);
  const octets = Math.ceil(prefixLength / 8);
  const [first, ...above] = network.split(".").slice(0, octets).reverse();
  const zone = (_: unknown, i: number): string => [Number(first) + i, ...above, "in-addr.arpa"].join(".");
  return [INTERNAL_DOMAIN, ...HIT_ZONES, ...Array.from({ length: 2 ** (8 * octets - prefixLength) }, zone)];
}

/** The scopes beside hipnet's own that systemd-resolved can send a query to. */
export function otherScopes(scopes: readonly Scope[], { forwarder }: Settings): Scope[] {
  return scopes.filter(({ name, servers }) => name !== forwarder.device && servers.length > 0);
}

export interface Claim {
  /** Those of `dns.domains` that hipnet takes. */
  readonly domains: readonly string[];
  /** Why it does not take them all. */
  readonly obstacle?: string;
}

/** hipnet asks the servers behind systemd-resolved about the names that it takes, so it must be able to do as well. */
export function safeClaim(scopes: readonly Scope[], settings: Settings, resolverAnswers: boolean): Claim {
  const { domains, upstream } = settings.dns;
  if (domains.length === 0) return { domains };
  const others = otherScopes(scopes, settings);
  const unreachable = upstream.length === 0 ? whyUnreachable(others) : undefined;
  if (unreachable) return { domains: [], obstacle: unreachable };
  if (!domains.includes(EVERY_NAME)) return { domains };
  const obstacle = resolverAnswers ? others.map(whatWouldBeBypassed).find(Boolean) : "the resolver does not answer";
  return { domains: obstacle ? domains.filter((domain) => domain !== EVERY_NAME) : domains, obstacle };
}

/** hipnet learns the servers from a file in the format of resolv.conf, and uses no link names. */
function whyUnreachable(scopes: readonly Scope[]): string | undefined {
  if (scopes.length === 0) return "systemd-resolved has no other DNS server";
  for (const { name, servers } of scopes) {
    const elsewhere = servers.find((server) => portOf(server) !== DNS_PORT);
    if (elsewhere) return `the DNS server ${elsewhere} is not on port ${DNS_PORT}`;
    const isLinkLocal = (server: string): boolean => /^\[?fe[89ab][0-9a-f]:/i.test(server);
    if (servers.every(isLinkLocal)) return `the DNS server ${servers[0].split("%")[0]} of ${name} is link-local`;
  }
}

/** A server is written ADDRESS[:PORT][%LINK][#NAME], with brackets around an IPv6 address that has a port. */
function portOf(server: string): number {
  return Number(/^(?:[\d.]+|\[.*\]):(\d+)/.exec(server)?.[1] ?? DNS_PORT);
}

function whatWouldBeBypassed({ name, domains, dnssec, dnsOverTls }: Scope): string | undefined {
  if (domains.includes(`~${EVERY_NAME}`)) return `${name} claims every name too`;
  if (dnssec !== "no") return `systemd-resolved checks DNSSEC on ${name}`;
  if (dnsOverTls !== "no") return `systemd-resolved uses DNS over TLS on ${name}`;
}
