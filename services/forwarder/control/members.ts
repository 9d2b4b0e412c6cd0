import { hello } from "../../../shared/bus/contract/lifecycle.ts";
import type { Proven } from "../../../shared/bus/contract/member_rights.ts";
import {
  addressesDisplaced,
  findMember,
  knownMembers,
  memberFound,
  networks,
  type NetworkView,
} from "../../../shared/bus/contract/network.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { type IpAddress, ipFromBytes } from "../../../shared/net/ip.ts";
import { covers, hostPrefix, overlaps, type Prefix } from "../../../shared/net/prefix.ts";
import { Name } from "../../../shared/network/member.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { ipv4Bytes, ipv4Word } from "../memory/words.ts";
import type { Machine } from "./machine.ts";
import { reservedTable } from "./offers.ts";
import { lsiPrefixes } from "./addressing.ts";

/** Twice what signaling keeps, so that only entries whose removal was lost are pushed out. */
const MAX_KNOWN = 4096;

type Holder = Pick<Proven, "network" | "hit" | "name" | "ipv4">;

const idOf = ({ network, hit }: Pick<Holder, "network" | "hit">): string => `${network} ${hit}`;

/** This host's networks, and who has which IPv4 address in them. */
export class Members {
  #networks: readonly NetworkView[] = [];
  /** Those whose prefix overlaps neither the LSIs nor that of an earlier one. */
  #usable: readonly NetworkView[] = [];
  /** What signaling remembers, and the certificates of the peers that have an association. */
  readonly #known = new Map<string, Holder>();
  readonly #associated = new Map<Hit, readonly Holder[]>();
  /** What the packet threads have been told. */
  readonly #holders = new Map<IpAddress, Hit>();
  #displaced: readonly Prefix[] = [];

  constructor(
    private readonly context: Context,
    private readonly machine: Machine,
    private readonly changed: () => void,
  ) {
    const { bus } = context;
    bus.on(networks, (body) => {
      if (JSON.stringify(body.networks) === JSON.stringify(this.#networks)) return;
      this.#networks = body.networks;
      this.reload();
      changed();
    });
    bus.on(knownMembers, ({ seen, gone }) => this.#note(seen, gone));
    bus.on(memberFound, ({ query, members }) => {
      this.#note(members, []);
      if (!("ipv4" in query)) return;
      const entries = [{ address: ipv4Word(query.ipv4), hit: this.#holders.get(query.ipv4) }];
      machine.planes.tellAll({ kind: "members", entries });
    });
    bus.on(hello, ({ service }) => (service === "resolver" || service === "forwarder") && this.#tellDisplaced());
    machine.device.watchDisplaced?.((prefixes) => {
      this.#displaced = prefixes;
      this.#tellDisplaced();
    });
  }

  get usable(): readonly NetworkView[] {
    return this.#usable;
  }

  reload(): void {
    const { settings, log } = this.context;
    const taken = lsiPrefixes(settings);
    this.#usable = this.#networks.filter(({ name, ipv4 }) => {
      const rival = taken.find((prefix) => overlaps(prefix, ipv4));
      if (rival) log.warn(`members of ${name} have no IPv4 addresses here, since ${ipv4} overlaps ${rival}`);
      else taken.push(ipv4);
      return !rival;
    });
    this.machine.planes.tellAll({ kind: "reserved", reserved: reservedTable(lsiPrefixes(settings), this.#usable) });
    const all = [...this.#known.values(), ...[...this.#associated.values()].flat()];
    this.#update([...this.#holders].map(([ipv4, hit]) => ({ ipv4, hit })), all);
    if (this.#networks.length > 0) this.#tellDisplaced();
  }

  /** Takes the certificates of an association's peer. They count for as long as it lasts, whatever signaling forgets. */
  setAssociated(peer: Hit, memberships: readonly Proven[]): void {
    const before = this.#associated.get(peer) ?? [];
    const now = memberships.map(({ network, hit, name, ipv4 }) => ({ network, hit, name, ipv4 }));
    if (now.length > 0) this.#associated.set(peer, now);
    else this.#associated.delete(peer);
    this.#update(before, now);
  }

  /** A packet waits for word of who has this address. */
  ask(address: number): void {
    this.context.bus.send(findMember, { query: { ipv4: ipFromBytes(ipv4Bytes(address)) } });
  }

  /** The one member that is known as NAME or NAME.NETWORK. With `asks`, the hubs are asked if none is. */
  named(text: string, { asks }: { asks: boolean }): Hit | undefined {
    const [name, label] = text.toLowerCase().split(".");
    const searched = this.#networks.filter((view) => label === undefined || view.name === label);
    const hits = new Set(
      this.#known.values()
        .filter((member) => member.name === name && searched.some(({ network }) => network === member.network))
        .map(({ hit }) => hit),
    );
    if (asks && hits.size === 0 && searched.length > 0 && Name.safeParse(name).success) {
      this.context.bus.send(findMember, { query: { name }, network: label });
    }
    return hits.size === 1 ? [...hits][0] : undefined;
  }

  #note(seen: readonly Holder[], gone: readonly Holder[]): void {
    const before = [...seen, ...gone].flatMap((member) => this.#known.get(idOf(member)) ?? []);
    for (const member of before) this.#known.delete(idOf(member));
    for (const { network, hit, name, ipv4 } of seen) {
      this.#known.set(idOf({ network, hit }), { network, hit, name, ipv4 });
    }
    for (const oldest of this.#known.values().take(Math.max(0, this.#known.size - MAX_KNOWN)).toArray()) {
      this.#known.delete(idOf(oldest));
      before.push(oldest);
    }
    this.#update(before, seen);
    this.changed();
  }

  /** Tells the packet threads which of the addresses that were held `before` are free, and who holds those of `now`. */
  #update(before: readonly Pick<Holder, "hit" | "ipv4">[], now: readonly Holder[]): void {
    const changes = new Map<IpAddress, Hit | undefined>();
    for (const { ipv4, hit } of before) {
      if (this.#holders.get(ipv4) === hit && !this.#holds(hit, ipv4)) changes.set(ipv4, undefined);
    }
    for (const member of now) {
      if (this.#counts(member) && this.#holders.get(member.ipv4) !== member.hit) changes.set(member.ipv4, member.hit);
    }
    for (const [address, hit] of changes) {
      if (hit) this.#holders.set(address, hit);
      else this.#holders.delete(address);
    }
    const entries = [...changes].map(([address, hit]) => ({ address: ipv4Word(address), hit }));
    if (entries.length > 0) this.machine.planes.tellAll({ kind: "members", entries });
  }

  #holds(hit: Hit, address: IpAddress): boolean {
    const known = this.#usable.flatMap(({ network }) => this.#known.get(idOf({ network, hit })) ?? []);
    return [...known, ...this.#associated.get(hit) ?? []].some((held) => held.ipv4 === address && this.#counts(held));
  }

  /** One network's authority cannot give out an address of another. */
  #counts({ network, ipv4 }: Holder): boolean {
    return this.#usable.some((view) => view.network === network && covers(view.ipv4, hostPrefix(ipv4)));
  }

  #tellDisplaced(): void {
    const unusable = this.#networks.filter((view) => !this.#usable.includes(view)).map(({ ipv4 }) => ipv4);
    this.context.bus.send(addressesDisplaced, { prefixes: [...this.#displaced, ...unusable] });
  }
}
