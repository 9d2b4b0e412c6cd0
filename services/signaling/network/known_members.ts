import type { KnownMember } from "../../../shared/bus/contract/network.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { MemberQuery } from "../../../shared/network/letters.ts";

export const MAX_KNOWN_MEMBERS = 2000;

const idOf = ({ network, hit }: Pick<KnownMember, "network" | "hit">): string => `${network} ${hit}`;

export function matches(member: KnownMember, query: MemberQuery): boolean {
  return Object.entries(query).every(([field, value]) => member[field as keyof KnownMember] === value);
}

/** The members that this host has met or looked up most recently. It never holds a whole network's list. */
export class KnownMembers {
  /** The least recent first. */
  readonly #byId = new Map<string, KnownMember>();

  get all(): KnownMember[] {
    return [...this.#byId.values()];
  }

  get(network: Hit, hit: Hit): KnownMember | undefined {
    return this.#byId.get(idOf({ network, hit }));
  }

  find(network: Hit, query: MemberQuery): KnownMember | undefined {
    if ("hit" in query) return this.get(network, query.hit);
    return this.all.findLast((member) => member.network === network && matches(member, query));
  }

  /** Keeps the endpoint that was known, unless there is a new one. Returns the member that had to make room. */
  add(member: KnownMember): KnownMember | undefined {
    const endpoint = member.endpoint ?? this.#byId.get(idOf(member))?.endpoint;
    this.delete(member);
    this.#byId.set(idOf(member), { ...member, endpoint });
    const oldest = this.#byId.size > MAX_KNOWN_MEMBERS ? this.#byId.values().next().value : undefined;
    if (oldest) this.delete(oldest);
    return oldest;
  }

  delete(member: KnownMember): void {
    this.#byId.delete(idOf(member));
  }
}
