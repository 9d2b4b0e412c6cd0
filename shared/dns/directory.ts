import type { Resolution } from "../bus/contract/resolver.ts";
import { type Address, parseAddress, parseHostName } from "../config/address.ts";
import { PeerList } from "../config/peer_list.ts";
import type { PeerSettings } from "../config/sections/peers.ts";
import type { Settings } from "../config/settings.ts";
import { INTERNAL_DOMAIN } from "../net/device_dns.ts";
import { type Hit, parseHit } from "../net/hit.ts";
import type { Millis } from "../runtime/clock.ts";
import { AddressFinder } from "./addresses.ts";
import { DnsClient } from "./client.ts";
import type { DnsContext, DnsHost } from "./dns_host.ts";
import { type Identities, IdentityFinder, type NamedHost } from "./identities.ts";
import { RecordCache } from "./record_cache.ts";
import { type Leads, Search, type Whereabouts } from "./search.ts";

export type Resolved = Resolution | { problem: string };

type Identity = Pick<Resolution["hosts"][number], "hit" | "source" | "claimed">;

const leadsOf = (texts: readonly string[] = []): Address[] =>
  texts.map(parseAddress).flatMap((parsed) => "problem" in parsed ? [] : [parsed]);

/** Joins the configuration and DNS: from a name to its HITs, and from a HIT to where it is. */
export class Directory {
  readonly client: DnsClient;
  readonly identities: IdentityFinder;
  readonly #context: DnsContext;
  readonly #addresses: AddressFinder;
  readonly #namesOf: (hit: Hit) => readonly string[];
  readonly #byLabel = new WeakMap<Settings, Map<string, PeerSettings>>();

  /** `namesOf` gives the domain names under which a HIT has been seen. */
  constructor(context: DnsContext, host: DnsHost, namesOf: (hit: Hit) => readonly string[] = () => []) {
    this.#context = context;
    this.#namesOf = namesOf;
    this.client = new DnsClient(context, host);
    const cache = new RecordCache(context, this.client);
    this.identities = new IdentityFinder(context, cache);
    this.#addresses = new AddressFinder(context, cache, this.client.system);
  }

  /** The listed peer whose name this is in DNS, where case does not count. */
  peerByLabel(label: string): PeerSettings | undefined {
    const { settings } = this.#context;
    let peers = this.#byLabel.get(settings);
    if (!peers) this.#byLabel.set(settings, peers = new Map(settings.peers.map((p) => [p.name.toLowerCase(), p])));
    return peers.get(label.toLowerCase());
  }

  /** Reports at once, and again as names resolve. */
  locate(hit: Hit, report: (found: Whereabouts) => void, alsoNamed: readonly string[] = []): void {
    const peers = PeerList.of(this.#context.settings);
    const listed = peers.byHit(hit);
    const addresses = leadsOf(listed?.addresses);
    const servers = leadsOf(listed?.via.flatMap((name) => peers.byName(name)?.addresses ?? []));
    const hostNames = addresses.flatMap((lead) => "host" in lead && lead.host.includes(".") ? [lead.host] : []);
    const notInHostsFile = hostNames.filter((name) => this.client.system.hostAddresses(name).length === 0);
    const names = [...alsoNamed, ...notInHostsFile, ...this.#namesOf(hit)];
    this.#search({ addresses, servers, published: { hit, names } }, report);
  }

  /** As `locate`, for addresses and host names that the caller has. */
  follow({ addresses, via }: Record<"addresses" | "via", string[]>, report: (found: Whereabouts) => void): void {
    this.#search({ addresses: leadsOf(addresses), servers: leadsOf(via) }, report);
  }

  /** Everything that a peer's name, a domain name or a HIT leads to. */
  resolve(text: string, done: (resolved: Resolved) => void): void {
    const hit = parseHit(text);
    const listed = hit ? PeerList.of(this.#context.settings).byHit(hit) : this.peerByLabel(withoutInternalDomain(text));
    if (listed) {
      const host: Identity = { hit: listed.hit, source: "configuration" };
      return this.#describe({ name: `${listed.name}.${INTERNAL_DOMAIN}` }, [host], [], done);
    }
    const name = hit ? this.#namesOf(hit)[0] : parseHostName(text);
    if (hit && !name) return done({ problem: `${hit} is not a listed peer, and no name has been seen for it` });
    if (!name) return done({ problem: `${JSON.stringify(text)} is neither a peer's name, a domain name nor a HIT` });
    if (name !== withoutInternalDomain(name)) {
      return done({ problem: `no peer is named ${withoutInternalDomain(name)}; "hipnet add" lists one` });
    }
    this.identities.find(name, (found) => this.#resolveIdentities(name, found, done));
  }

  /** The TTL, in whole seconds from now, of what expires then. */
  ttlOf(expires: Millis): number {
    return Math.max(0, Math.round((expires - this.#context.clock.now()) / 1000));
  }

  #resolveIdentities(name: string, found: Identities, done: (resolved: Resolved) => void): void {
    if ("problem" in found) return done({ problem: `cannot resolve ${name}: ${found.problem}` });
    if (found.kind === "hip") {
      const hosts = found.hosts.map(({ hit, source, claimed }: NamedHost): Identity => ({ hit, source, claimed }));
      return this.#describe({ name, ttl: this.ttlOf(found.expires), validated: found.validated }, hosts, [name], done);
    }
    this.#search({ addresses: [{ host: name }], servers: [] }, ({ complete, addresses, problems }) => {
      if (!complete) return;
      if (addresses.length > 0) done({ name, hosts: [], addresses, problems: found.denied ? [] : problems });
      else if (found.denied) done({ problem: `${name} is not a listed peer, and does not exist in DNS (NXDOMAIN)` });
      else done({ name, hosts: [], addresses, problems });
    });
  }

  #describe(
    head: Pick<Resolution, "name" | "ttl" | "validated">,
    hosts: Identity[],
    names: string[],
    done: (resolved: Resolved) => void,
  ): void {
    const described: Resolution["hosts"] = [];
    const problems: string[] = [];
    let open = hosts.length;
    hosts.forEach((host, i) =>
      this.locate(host.hit, ({ complete, addresses, servers, serverNames, problems: met }) => {
        if (!complete) return;
        described[i] = { ...host, addresses, servers, serverNames };
        problems.push(...met);
        if (--open === 0) done({ ...head, hosts: described, addresses: [], problems: [...new Set(problems)] });
      }, names)
    );
  }

  #search(leads: Leads, report: (found: Whereabouts) => void): void {
    new Search(this.#addresses, this.identities, leads, report);
  }
}

export function withoutInternalDomain(name: string): string {
  return name.replace(/\.hip\.internal\.?$/i, "");
}
