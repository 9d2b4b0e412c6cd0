import { type questionReceived, setInvitations } from "../../shared/bus/contract/directory.ts";
import { charterFound, sendLetter } from "../../shared/bus/contract/network.ts";
import type { BodyOf } from "../../shared/bus/declare.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { Answer } from "../../shared/network/letters.ts";
import { HOUR, type Seconds } from "../../shared/network/member.ts";
import type { Membership } from "../../shared/network/membership.ts";
import type { WallClock } from "../../shared/network/network_time.ts";
import type { Questions } from "../../shared/network/questions.ts";
import { type Millis, seconds, Timers } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { HashedBuckets } from "../../shared/runtime/token_bucket.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import type { Database } from "./database.ts";
import { Hub } from "./hub.ts";
import { NetworkAuthority } from "./network_authority.ts";

/** An ephemeral member is revoked once it has been offline this long. */
export const EPHEMERAL_GOES_AFTER: Seconds = HOUR / 2;
const TIDY_EVERY = seconds(30);
/** After a restoration, the members are called at their last addresses, a batch at a time. */
const calls = { batch: 20, every: 200 as Millis };

/** A new offer sends the charter to every member, so a gateway may not change its own more often than this. */
const offerRate = { perSecond: 0.1, burst: 10 };

type Asked = BodyOf<typeof questionReceived>;

/** One network on this hub: its database, the hub's duties and, if the key is here, the authority's. */
export class ServedNetwork {
  readonly #authority?: NetworkAuthority;
  readonly #timers: Timers<"tidy" | "call" | "tell">;
  readonly #offerRates: HashedBuckets;
  #membership?: Membership;
  #hub?: Hub;
  /** Nobody can be known to have been offline before this. */
  #watchingSince?: Seconds;
  #told = { version: 0, invitations: "" };

  constructor(
    private readonly context: Context,
    private readonly questions: Questions,
    readonly network: Hit,
    readonly database: Database,
    wall: WallClock,
  ) {
    this.#authority = NetworkAuthority.isIn(database) ? new NetworkAuthority(database, context, wall) : undefined;
    this.#timers = new Timers(context.clock);
    this.#offerRates = new HashedBuckets(offerRate.perSecond, offerRate.burst, context.random(4));
  }

  get holdsKey(): boolean {
    return this.#authority !== undefined;
  }

  /** It was created with this name, and its founding hub has yet to join. */
  isUnfounded(name: string): boolean {
    const charter = this.#authority?.office.charter;
    return charter?.name === name && charter.hubs.length === 0;
  }

  /** Runs something that only the authority can do, and then tells whom it concerns. Throws a UserError. */
  asAuthority<Result>(action: (authority: NetworkAuthority) => Result, { changesRecords = true } = {}): Result {
    if (!this.#authority || this.#isSuperseded) {
      const { name, hubs: [holder] } = this.#membership?.charter ?? { name: this.network, hubs: [] };
      const where = holder && !this.holdsKey ? `is on ${holder.name}; run this there` : "has been restored elsewhere";
      throw new UserError(`the authority of ${name} ${where}`);
    }
    const result = action(this.#authority);
    // The answer goes first, since a new charter may cut off the host that asked.
    this.#timers.set("tell", 0, () => this.tellSignaling());
    if (changesRecords) this.#hub?.tellOtherHubs();
    return result;
  }

  /** Sends what has changed since it was last sent, or with `again` all of it. */
  tellSignaling({ again = false } = {}): void {
    if (!this.#authority || this.#isSuperseded) return;
    const { network, context: { bus } } = this;
    const { office, invitations } = this.#authority;
    const hashes = invitations.hashes();
    const told = { version: office.charter.version, invitations: hashes.join() };
    if (again || told.invitations !== this.#told.invitations) bus.send(setInvitations, { network, hashes });
    const charter = (again || told.version !== this.#told.version) && office.signed;
    if (charter) bus.send(charterFound, { network, charter });
    this.#told = told;
  }

  /** Takes this host's membership as signaling has it now. */
  update(membership: Membership | undefined): void {
    const before = this.#membership;
    this.#membership = membership;
    if (!membership || membership.role === "member" || this.#isSuperseded) return this.#stopServing();
    const { network, charter, time, self } = membership;
    const standing = { network, self: self.hit, charter, now: () => time.now() };
    this.#hub?.update(standing);
    if (!this.#hub) {
      this.#hub = new Hub(this.context, this.questions, this.database, standing);
      this.#timers.set("tidy", TIDY_EVERY, () => this.#tidy());
    }
    const own = this.#authority?.office.charter;
    if (own && charter.version > own.version) this.#quietly((authority) => authority.recall(charter));
    const isJustRestored = charter.restoredAt !== before?.charter.restoredAt && time.now() - charter.restoredAt < HOUR;
    if (own && charter.restoredAt > 0 && isJustRestored) this.#callMembers("");
  }

  /** Undefined if the question is not one that this host may put, or this hub can answer. */
  answer(asked: Asked): Answer | undefined {
    try {
      return this.#answer(asked);
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      return { kind: "refused", cause: error.message };
    }
  }

  /** Tells of a member's coming and going sooner than its regular calls do. */
  associationChanged(hit: Hit, hasSession: boolean): void {
    const hub = this.#hub;
    if (!hasSession) hub?.presences.left(hit);
    else if (hub && !hub.presences.isOnline(hit) && hub.records.find({ hit })) hub.presences.heard(hit);
  }

  /** A backup needs to know where each member is now. */
  storePresences(): void {
    this.#hub?.tidy();
  }

  /** This host is the authority, and nobody else is a member. */
  isOnlyMember(hit: Hit): boolean {
    return this.holdsKey && !!this.#hub?.records.page("", 2).every((record) => record.hit === hit);
  }

  close(): void {
    this.#timers.cancelAll();
    this.#stopServing();
    this.database.close();
  }

  /** A backup of this authority has been restored elsewhere, and that copy has taken over. */
  get #isSuperseded(): boolean {
    const [own, held] = [this.#authority?.office.charter, this.#membership?.charter];
    return !!own && !!held && held.restoredAt > own.restoredAt && !this.#authority!.isBeingRestored;
  }

  #answer({ from, member, endpoint, question }: Asked): Answer | undefined {
    if (member) this.#hub?.presences.heard(from, endpoint);
    switch (question.kind) {
      case "join":
        return this.#enrol(from, (authority) => authority.join(from, question));
      case "renew":
        if (this.holdsKey) return this.#enrol(from, (authority) => authority.renew(from, question.certificate));
        // One that was away for long may not know that the authority has moved.
        return this.#hub?.records.find({ hit: from }) && { kind: "referred", charter: this.#membership!.signedCharter };
      case "leave":
        if (!member) return undefined;
        this.asAuthority((authority) => authority.revoke({ hit: from }, { bar: false }));
        return { kind: "done" };
      case "offer":
        if (!member || !this.#offerRates.take(from, this.context.clock.now())) return undefined;
        this.asAuthority((authority) => authority.offer({ hit: from, ...question }), { changesRecords: false });
        return { kind: "done" };
      case "remind": {
        const charter = member && this.#authority?.public.charter(question.charter);
        if (charter) this.asAuthority((authority) => authority.recall(charter));
        return charter && { kind: "done" };
      }
      default:
        return member && this.#hub?.answer(question, member);
    }
  }

  #enrol(hit: Hit, action: (authority: NetworkAuthority) => Answer): Answer {
    const answer = this.asAuthority(action);
    if (answer.kind === "enrolled") this.#hub?.presences.heard(hit);
    return answer;
  }

  #tidy(): void {
    const [hub, now] = [this.#hub!, this.#membership!.time.now()];
    this.#timers.set("tidy", TIDY_EVERY, () => this.#tidy());
    hub.tidy();
    this.#watchingSince = hub.knowsWhoIsOnline ? this.#watchingSince ?? now : undefined;
    if (!this.holdsKey || now - (this.#watchingSince ?? now) < EPHEMERAL_GOES_AFTER) return;
    const gone = hub.records.ephemeral()
      .filter(({ hit, seenAt }) => !hub.isOnline(hit) && now - seenAt >= EPHEMERAL_GOES_AFTER);
    if (gone.length > 0) this.#quietly((authority) => authority.revokeAll(gone));
  }

  /** Any letter makes signaling connect, and two members that connect pass on the newer charter. */
  #callMembers(after: string): void {
    const page = this.#hub?.records.page(after, calls.batch) ?? [];
    const letter = { network: this.network, news: { version: 0, holds: 0, wantsAnswer: false } };
    for (const { hit, endpoint } of page) {
      if (endpoint) this.context.bus.send(sendLetter, { to: hit, letter, endpoint });
    }
    if (page.length === calls.batch) this.#timers.set("call", calls.every, () => this.#callMembers(page.at(-1)!.name));
  }

  /** For a change that nobody has asked for, and that is tried again. */
  #quietly(action: (authority: NetworkAuthority) => void): void {
    try {
      this.asAuthority(action);
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      this.context.log.warn(error.message);
    }
  }

  #stopServing(): void {
    this.#timers.cancel("tidy");
    this.#timers.cancel("call");
    this.#hub?.stop();
    this.#hub = undefined;
  }
}
