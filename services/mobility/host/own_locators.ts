/** What this host tells its peers of where it is. */
import { type Locator, MAX_LOCATORS } from "../../../shared/bus/contract/mobility.ts";
import { parseAddress } from "../../../shared/config/address.ts";
import type { Settings } from "../../../shared/config/settings.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import { type Endpoint, sameEndpoint } from "../../../shared/net/path.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { LocalAddress } from "./local_addresses.ts";
import type { HostView } from "./host_view.ts";

/** The type preference of each kind of candidate (RFC 9028 §4.2). */
const typePreferences = { "host": 126, "peer-reflexive": 110, "reflexive": 100, "relayed": 0 } as const;
type Kind = keyof typeof typePreferences;

/** `place` counts from 0 among this host's candidates, the best first. */
export function candidatePriority(kind: Kind, place: number): number {
  return typePreferences[kind] * 2 ** 24 + (0xffff - place) * 2 ** 8 + 255;
}

function lifetimeOf({ expiresAt }: LocalAddress, now: Millis): number {
  return expiresAt === Infinity ? NEVER_EXPIRES : Math.max(1, Math.floor((expiresAt - now) / 1000));
}

function locator(address: IpAddress, lifetime = NEVER_EXPIRES): Locator {
  return { address, traffic: "both", preferred: false, lifetime };
}

export function publishedEndpoints({ mobility, port }: Settings): Endpoint[] {
  return mobility.announce.map(parseAddress)
    .flatMap((outer) => "address" in outer ? { address: outer.address, port: outer.port ?? port } : []);
}

/** The locators for a peer without ICE. A published port can only be named in the form of a candidate. */
export function plainLocators({ context }: HostView, locals: readonly LocalAddress[]): Locator[] {
  const now = context.clock.now();
  const published = publishedEndpoints(context.settings).map(({ address, port }, place): Locator => {
    if (port === context.settings.port) return locator(address);
    return {
      ...locator(address),
      candidate: { port, kind: "reflexive", priority: candidatePriority("reflexive", place) },
    };
  });
  return [...published, ...locals.map((local) => locator(local.address, lifetimeOf(local, now)))];
}

/** The candidates for a peer with ICE (RFC 9028 §4.2). `sparePort` adds where a port-preserving NAT would show that port. */
export function candidateLocators({ context, locals, servers, edge }: HostView, sparePort?: number): Locator[] {
  const now = context.clock.now();
  const gathered: (Locator & { candidate: Pick<Endpoint, "port"> })[] = [];
  const add = (kind: Kind, { address, port }: Endpoint, changes: Partial<Locator> = {}): void => {
    const entry = { ...locator(address), ...changes };
    const redundant = gathered.some((other) =>
      sameEndpoint({ address, port }, { ...other, port: other.candidate.port })
    );
    if (!redundant) {
      gathered.push({ ...entry, candidate: { port, kind, priority: candidatePriority(kind, gathered.length) } });
    }
  };
  for (const local of locals.fit) {
    add("host", { address: local.address, port: context.settings.port }, { lifetime: lifetimeOf(local, now) });
  }
  for (const endpoint of publishedEndpoints(context.settings)) add("reflexive", endpoint);
  for (const endpoint of servers.reflexive.slice(0, 2)) add("reflexive", endpoint);
  if (edge.mapped) add("reflexive", edge.mapped);
  for (const { relayed } of servers.dataRelays.slice(0, 2)) add("relayed", relayed);

  if (sparePort && servers.reflexive[0]) add("reflexive", { ...servers.reflexive[0], port: sparePort });
  const surplus = gathered.length - MAX_LOCATORS;
  // The last host candidates are the ones that a peer is least likely to miss.
  if (surplus > 0) gathered.splice(Math.max(1, locals.fit.length - surplus), surplus);
  return gathered;
}

/** Equal for two lists that tell a peer the same, lifetimes and order aside. */
export function fingerprint(locators: readonly Locator[]): string {
  return locators.map(({ address, candidate, preferred, traffic }) =>
    `${address} ${candidate?.port ?? ""} ${traffic}${preferred ? " preferred" : ""}`
  ).sort().join();
}
