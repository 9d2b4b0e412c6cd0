import { type Destination, MAX_DESTINATIONS } from "../bus/contract/resolver.ts";
import type { Address } from "../config/address.ts";
import type { Hit } from "../net/hit.ts";
import type { Millis } from "../runtime/clock.ts";
import type { AddressFinder } from "./addresses.ts";
import type { IdentityFinder } from "./identities.ts";

/** The host names that are looked up for one HIT, so that a record cannot set off a flood of queries. */
const MAX_HOST_NAMES = 32;

/** Where a HIT is, as far as is known yet. */
export interface Whereabouts {
  readonly addresses: Destination[];
  readonly servers: Destination[];
  readonly serverNames: string[];
  readonly problems: string[];
  readonly complete: boolean;
  /** When the first of the DNS answers behind `addresses` runs out. */
  readonly expires: Millis;
}

/** What is known of a host before DNS is asked. */
export interface Leads {
  readonly addresses: readonly Address[];
  readonly servers: readonly Address[];
  /** The HIT, and the names that may have a record for it. */
  readonly published?: { readonly hit: Hit; readonly names: readonly string[] };
}

type Kind = "addresses" | "servers";

/** Follows all leads at once, so that a slow one holds up no other, and keeps what it finds in their order. */
export class Search {
  readonly #addressFinder: AddressFinder;
  readonly #report: (whereabouts: Whereabouts) => void;
  readonly #slots: Record<Kind, Destination[][]> = { addresses: [], servers: [] };
  readonly #serverNames: string[] = [];
  readonly #problems = new Set<string>();
  readonly #followed = new Set<string>();
  #expires = Infinity;
  #pendingLookUps = 0;
  #nesting = 0;

  /** Reports at once, and after each answer. */
  constructor(
    addresses: AddressFinder,
    identities: IdentityFinder,
    leads: Leads,
    report: (found: Whereabouts) => void,
  ) {
    this.#addressFinder = addresses;
    this.#report = report;
    this.#thenReport(() => {
      for (const address of leads.addresses) this.#follow("addresses", address);
      for (const server of leads.servers) this.#follow("servers", server);
      const { published } = leads;
      for (const name of new Set(published?.names)) {
        this.#pendingLookUps++;
        identities.find(name, (found) =>
          this.#thenReport(() => {
            this.#pendingLookUps--;
            if ("problem" in found) this.#problems.add(`${name}: ${found.problem}`);
            const host = found.kind === "hip" ? found.hosts.find(({ hit }) => hit === published?.hit) : undefined;
            if (!host) return;
            if (!leads.addresses.some((lead) => "host" in lead && lead.host === name)) {
              this.#follow("addresses", { host: name });
            }
            // RFC 8005 §4.1: a host that names itself as its server has none.
            for (const server of host.servers) {
              if (!("host" in server && server.host === name)) this.#follow("servers", server);
            }
          }));
      }
    });
  }

  #follow(kind: Kind, lead: Address): void {
    const slots = this.#slots[kind];
    if ("address" in lead) return void (this.#addressFinder.isLocator(lead.address) && slots.push([lead]));
    const { host, ...port } = lead;
    const key = `${kind} ${host} ${lead.port}`;
    if (this.#followed.has(key) || this.#followed.size === MAX_HOST_NAMES) return;
    this.#followed.add(key);
    if (kind === "servers") this.#serverNames.push(host);
    for (const family of [4, 6] as const) {
      const slot = slots.push([]) - 1;
      this.#pendingLookUps++;
      this.#addressFinder.find(
        host,
        family,
        ({ addresses, final, expires = Infinity, problem }) =>
          this.#thenReport(() => {
            slots[slot] = addresses.map((address) => ({ address, ...port }));
            if (final) this.#pendingLookUps--;
            if (problem) this.#problems.add(problem);
            if (kind === "addresses") this.#expires = Math.min(this.#expires, expires);
          }),
      );
    }
  }

  /** Cached answers arrive from within `change`, and are reported together with it. */
  #thenReport(change: () => void): void {
    this.#nesting++;
    change();
    if (--this.#nesting > 0) return;
    this.#report({
      addresses: distinct(this.#slots.addresses),
      servers: distinct(this.#slots.servers),
      serverNames: this.#serverNames,
      problems: [...this.#problems],
      complete: this.#pendingLookUps === 0,
      expires: this.#expires,
    });
  }
}

function distinct(slots: Destination[][]): Destination[] {
  const byText = new Map(
    slots.flat().map((destination) => [`${destination.address} ${destination.port}`, destination]),
  );
  return [...byText.values()].slice(0, MAX_DESTINATIONS);
}
