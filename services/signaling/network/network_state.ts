import {
  KNOWN_PER_MESSAGE,
  type KnownMember,
  knownMembers,
  memberships,
  type MembershipState,
  networkRoutes,
  networks,
} from "../../../shared/bus/contract/network.ts";
import { type Hit, NULL_HIT } from "../../../shared/net/hit.ts";
import type { Invitation } from "../../../shared/network/invitation.ts";
import { Membership } from "../../../shared/network/membership.ts";
import type { WallClock } from "../../../shared/network/network_time.ts";
import { routesOf } from "../../../shared/network/routes.ts";
import { type Millis, seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { causeOf } from "../../../shared/runtime/user_error.ts";
import { KnownMembers } from "./known_members.ts";
import type { NetworkStore } from "./store.ts";

/** The known members are written this long after a change, and a long list less often. */
const saveDelay = { least: 200 as Millis, perMember: 10 as Millis };
const RETRY_SAVE = seconds(10);

/**
 * This host's memberships and the members that it knows, as every replica holds them. One replica, the keeper, changes
 * and stores the memberships, and the others follow its messages.
 */
export class NetworkState {
  readonly known: KnownMembers = new KnownMembers();
  /** The invitation with which this host is joining now. */
  joining?: Invitation;
  #memberships: Map<Hit, Membership>;
  /** Memberships of a key that this host no longer uses. They are kept in the file, in case the key comes back. */
  readonly #dormant: MembershipState[] = [];
  readonly #timers: Timers<"members" | "memberships">;

  constructor(
    private readonly context: Context,
    private readonly store: NetworkStore,
    readonly wall: WallClock,
    readonly self: Hit,
    private readonly changed: () => void,
  ) {
    const { bus, clock, log } = context;
    this.#timers = new Timers(clock);
    const stored = store.readMemberships().map((state) => ({ ...state, ahead: 0 }));
    this.#memberships = new Map(stored.flatMap((state) => {
      const membership = Membership.of(state, clock, wall);
      if (membership?.self.hit === self) return [[membership.network, membership] as const];
      this.#dormant.push(state);
      log.warn(`the membership of ${membership?.charter.name ?? "a network"} is not this key's; join again`);
      return [];
    }));
    for (const member of store.readMembers()) if (this.#memberships.has(member.network)) this.known.add(member);

    bus.on(memberships, (body) => {
      if (this.isKeeper) return;
      this.#memberships = Membership.allOf(body.memberships, this.#memberships, clock, wall);
      this.joining = body.joining;
      this.changed();
    });
    bus.on(knownMembers, ({ seen, gone }) => this.#note(seen, gone));
  }

  get isKeeper(): boolean {
    return this.context.owns(NULL_HIT);
  }

  get all(): Membership[] {
    return [...this.#memberships.values()];
  }

  get(network: Hit): Membership | undefined {
    return this.#memberships.get(network);
  }

  /** It is a hub of one of this host's networks, or of the one that this host is joining. */
  isHub(hit: Hit): boolean {
    return this.joining?.hub === hit || this.#memberships.values().some((membership) => membership.hub(hit));
  }

  /** Stores a membership that is new, or with undefined removes one. If the disk refuses, this throws and does nothing. */
  set(network: Hit, membership: Membership | undefined): void {
    const next = new Map(this.#memberships);
    if (membership) next.set(network, membership);
    else next.delete(network);
    this.#write(next.values());
    this.#memberships = next;
    this.announce();
  }

  /** The keeper has changed a membership. A change that cannot be stored holds all the same, and is stored later. */
  commit(): void {
    this.save();
    this.announce();
  }

  save(): void {
    if (!this.isKeeper || this.#memberships.size === 0) return;
    try {
      this.#write(this.#memberships.values());
      this.#timers.cancel("memberships");
    } catch (error) {
      this.context.log.warn("cannot store this host's networks", { cause: causeOf(error) });
      this.#timers.set("memberships", RETRY_SAVE, () => this.save());
    }
  }

  /** Tells this replica and all other services the memberships as they are now. */
  announce(): void {
    this.publish();
    this.#reviewKnown();
    this.changed();
  }

  publish({ withMembers = false } = {}): void {
    if (!this.isKeeper) return;
    const { bus } = this.context;
    bus.send(networks, { networks: this.all.map(({ view }) => view) });
    const routes = this.all.flatMap(({ network, charter, self }) =>
      routesOf(charter, self).map((route) => ({ network, ...route }))
    );
    bus.send(networkRoutes, { routes });
    bus.send(memberships, { memberships: this.all.map(({ state }) => state), joining: this.joining });
    if (withMembers) this.#tell(this.known.all, []);
  }

  /** This host has met a member, or has looked it up. */
  remember(members: readonly KnownMember[]): void {
    const isNews = (member: KnownMember): boolean => {
      const known = this.known.get(member.network, member.hit);
      return known?.issued !== member.issued || (!!member.endpoint && !sameJson(known.endpoint, member.endpoint));
    };
    const seen = members.filter(isNews);
    this.#note(members, []);
    this.#tell(seen, []);
  }

  stop(): void {
    this.save();
    if (this.#timers.has("members")) this.#saveMembers();
  }

  #write(all: Iterable<Membership>): void {
    this.store.writeMemberships([...[...all].map(({ state }) => state), ...this.#dormant]);
  }

  /** A charter tells of every change to a member, so what this host knows never has to be asked again. */
  #reviewKnown(): void {
    const [seen, gone]: KnownMember[][] = [[], []];
    for (const member of this.known.all) {
      const judged = this.get(member.network)?.judge(member) ?? "revoked";
      if (typeof judged === "string") gone.push(member);
      else if (!sameJson(judged, member)) seen.push(judged);
    }
    this.#note(seen, gone);
    this.#tell(seen, gone);
  }

  /** A message may be older than the charter, so each member in it is judged again. */
  #note(seen: readonly KnownMember[], gone: readonly KnownMember[]): void {
    for (const member of gone) this.known.delete(member);
    const evicted = seen.flatMap((member) => {
      const judged = this.get(member.network)?.judge(member) ?? "revoked";
      return typeof judged === "string" ? [] : this.known.add(judged) ?? [];
    });
    if (!this.isKeeper || seen.length + gone.length === 0) return;
    this.#tell([], evicted);
    if (this.#timers.has("members")) return;
    const delay = saveDelay.least + saveDelay.perMember * this.known.all.length;
    this.#timers.set("members", delay, () => this.#saveMembers());
  }

  #tell(seen: readonly KnownMember[], gone: readonly KnownMember[]): void {
    for (let at = 0; at < Math.max(seen.length, gone.length); at += KNOWN_PER_MESSAGE) {
      const [start, end] = [at, at + KNOWN_PER_MESSAGE];
      this.context.bus.send(knownMembers, { seen: seen.slice(start, end), gone: gone.slice(start, end) });
    }
  }

  #saveMembers(): void {
    try {
      this.store.writeMembers(this.known.all);
    } catch (error) {
      this.context.log.warn("cannot store the members that this host knows", { cause: causeOf(error) });
    }
  }
}

export function sameJson(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}
