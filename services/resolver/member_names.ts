import * as contract from "../../shared/bus/contract/network.ts";
import type { BodyOf } from "../../shared/bus/declare.ts";
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { covers, hostPrefix, overlaps, type Prefix } from "../../shared/net/prefix.ts";
import { Name } from "../../shared/network/member.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";

/** Signaling answers within 2 s unless it is down. */
const ANSWER_WITHIN = seconds(2.5);
const MAX_OPEN = 1000;

type Search = BodyOf<typeof contract.findMember>;

/** The one member, or nobody. "unknown" means that it cannot be told now. */
export type Found = contract.KnownMember | "nobody" | "unknown";

const idOf = ({ query, network }: Search): string => `${Object.values(query)} ${network}`;

/** The names and addresses of this host's networks. Signaling has the members, so each question goes there. */
export class MemberNames {
  readonly #open = new Map<string, Set<(findings?: contract.Findings) => void>>();
  #waiting = 0;
  #networks: contract.NetworkView[] = [];
  #displaced: Prefix[] = [];

  constructor(private readonly context: Context) {
    context.bus.on(contract.networks, ({ networks }) => this.#networks = networks);
    context.bus.on(contract.addressesDisplaced, ({ prefixes }) => this.#displaced = prefixes);
    context.bus.on(contract.memberFound, (body) => {
      for (const done of this.#open.get(idOf(body)) ?? []) done(body);
    });
  }

  isNetwork(label: string): boolean {
    return this.#networks.some(({ name }) => name === label);
  }

  /** NAME.NETWORK, or a NAME that only one host has in all of this host's networks. */
  byName(text: string, done: (found: Found) => void): void {
    const [name, network, ...more] = text.split(".");
    const isPossible = more.length === 0 && Name.safeParse(name).success && (!network || this.isNetwork(network));
    if (!isPossible) return done("nobody");
    this.#find({ query: { name }, network }, (findings) => {
      // While one network's hubs are silent, a member of another must not be taken for the host that was meant.
      if (!findings || findings.problem) return done("unknown");
      const { members } = findings;
      done(members.length > 0 && members.every(({ hit }) => hit === members[0].hit) ? members[0] : "nobody");
    });
  }

  byAddress(query: Exclude<Search["query"], { name: string }>, done: (found: Found) => void): void {
    this.#find({ query }, (findings) => {
      const members = findings?.members ?? [];
      const [first] = this.#networks.flatMap(({ network }) => members.filter((member) => member.network === network));
      done(first ?? (findings && !findings.problem ? "nobody" : "unknown"));
    });
  }

  fullName({ name, network }: contract.KnownMember): string {
    const label = this.#networks.find((each) => each.network === network)?.name;
    return [name, ...label ? [label] : [], INTERNAL_DOMAIN].join(".");
  }

  /** It lies in a network's prefix, and no real network has taken it. */
  isMemberAddress(address: IpAddress): boolean {
    const holds = (prefix: Prefix): boolean => covers(prefix, hostPrefix(address));
    return this.#networks.some(({ ipv4 }) => holds(ipv4)) && !this.#displaced.some(holds);
  }

  /** A program that is given this member's IPv4 address gets to it, and not to a real network or an earlier one. */
  isReachableAtItsAddress({ network, ipv4 }: contract.KnownMember): boolean {
    const own = this.#networks.find((each) => each.network === network);
    return !!own && this.#networks.find((each) => overlaps(each.ipv4, own.ipv4)) === own &&
      this.isMemberAddress(ipv4) && this.isMemberAddress(own.member.ipv4);
  }

  #find(search: Search, done: (findings?: contract.Findings) => void): void {
    if (this.#networks.length === 0) return done({ members: [] });
    if (this.#waiting >= MAX_OPEN) return done();
    const id = idOf(search);
    const waiters = this.#open.get(id) ?? new Set();
    const finish = (findings?: contract.Findings): void => {
      timer.cancel();
      this.#waiting--;
      waiters.delete(finish);
      if (waiters.size === 0) this.#open.delete(id);
      done(findings);
    };
    const timer = this.context.clock.after(ANSWER_WITHIN, () => finish());
    this.#waiting++;
    this.#open.set(id, waiters.add(finish));
    if (waiters.size === 1) this.context.bus.send(contract.findMember, search);
  }
}
