import type { InvitationTerms, InvitationView } from "../../shared/bus/contract/directory.ts";
import { generateHostKey, type HostIdentity, parseHostIdentity, UnusableKey } from "../../shared/crypto/identity.ts";
import { formatKeyPem, parseKeyPem } from "../../shared/crypto/pem.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { Authority } from "../../shared/network/authority.ts";
import { amended, type Charter } from "../../shared/network/charter.ts";
import { hashOfSecret, type Invitation, SECRET_BYTES } from "../../shared/network/invitation.ts";
import type { Answer, MemberQuery, MemberRecord, Question } from "../../shared/network/letters.ts";
import { HOUR, isDueForRenewal, KEY_RULE, type Member, type Seconds } from "../../shared/network/member.ts";
import { NetworkTime, type WallClock } from "../../shared/network/network_time.ts";
import { mentions, OPEN_POLICY, type Policy, selectorsOf } from "../../shared/network/policy.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { CharterOffice } from "./charter_office.ts";
import type { Database } from "./database.ts";
import { Enrolments } from "./enrolments.ts";
import { type Offer, reviewGateways } from "./gateways.ts";
import { Invitations, type StoredInvitation, viewOf } from "./invitations.ts";
import { Issuer } from "./issuer.ts";
import { publicKeyInfo } from "./public_key_info.ts";
import { Records } from "./records.ts";

type Means = Pick<Context, "clock" | "random">;
type Join = Extract<Question, { kind: "join" }>;

const ASK_AGAIN = 'ask for a new one from "hipnet invite"';
const endedInvitations = {
  spent: `the invitation is spent: it has been used as often as it may; ${ASK_AGAIN}`,
  expired: `the invitation has expired; ${ASK_AGAIN}`,
  withdrawn: `the invitation was withdrawn; ${ASK_AGAIN}`,
};

function identityOf(hostId: Join["hostId"]): HostIdentity | undefined {
  try {
    return parseHostIdentity(2, hostId);
  } catch (error) {
    if (!(error instanceof UnusableKey)) throw error;
  }
}

/**
 * What only the holder of a network's key can do. Each method is one transaction, and says why not with a UserError,
 * so nothing is answered before it is stored.
 */
export class NetworkAuthority {
  readonly public: Authority;
  readonly office: CharterOffice;
  readonly invitations: Invitations;
  readonly time: NetworkTime;
  readonly #database: Database;
  readonly #records: Records;
  readonly #enrolments: Enrolments;
  readonly #random: Means["random"];
  #founderIsInvited = false;

  /** Returns the new network's identity, and what puts its key and its first charter into an empty database. */
  static found(name: string, ipv4: string, random: Means["random"]): [Hit, (database: Database) => void] {
    const key = generateHostKey("ecdsa-p256", random);
    const blank = { version: 0, signedAt: 0, restoredAt: 0, hubs: [], gateways: [], revoked: {}, amended: {} };
    return [key.identity(2).hit, (database) =>
      database.transaction(() => {
        database.setFact("key", formatKeyPem(key));
        database.setFact("charter", { ...blank, name, ipv4, policy: OPEN_POLICY } satisfies Charter);
      })];
  }

  static isIn(database: Database): boolean {
    return database.fact("key") !== undefined;
  }

  constructor(database: Database, means: Means, wall: WallClock) {
    const identity = parseKeyPem(database.fact<string>("key")!).identity(2);
    const office = this.office = new CharterOffice(database, identity);
    const issuer = new Issuer(identity, office.charter.name);
    const [records, invitations] = [this.#records, this.invitations] = [
      new Records(database),
      new Invitations(database),
    ];
    const random = this.#random = (length: number): Uint8Array => means.random(length);
    this.#database = database;
    this.public = Authority.of(issuer.root())!;
    this.time = new NetworkTime(means.clock, wall, database.fact<Seconds>("time") ?? 0);
    this.#enrolments = new Enrolments({
      database,
      records,
      invitations,
      office,
      issuer,
      random,
      now: () => this.#now(),
    });
  }

  invite(terms: InvitationTerms, valid: Seconds): { invitation: Invitation; view: InvitationView } {
    const { name, uses, ephemeral, forHub } = terms;
    if (name && uses > 1) throw new UserError("a name fits one host, so --name cannot go with --uses above 1", 2);
    if (forHub && ephemeral) throw new UserError("a hub cannot be ephemeral", 2);
    if (name && this.#records.find({ name })) {
      throw new UserError(`a member is called ${name} already; choose another name, or revoke that member first`, 2);
    }
    const [{ hit, addresses }] = this.office.charter.hubs;
    return this.#invite({ ...terms, groups: [...new Set(terms.groups)] }, valid, hit, addresses);
  }

  /** For this host itself, which becomes the hub that holds the authority. */
  inviteFounder(hub: Hit, addresses: string[]): Invitation {
    const terms = { groups: [], uses: 1, ephemeral: false, forHub: true, founding: true };
    this.#change(() => this.invitations.withdrawOpen(this.#now()));
    this.#founderIsInvited = true;
    return this.#invite(terms, HOUR, hub, addresses).invitation;
  }

  /** The founding hub has been invited, and has yet to join. */
  get isBeingRestored(): boolean {
    return this.#founderIsInvited;
  }

  withdraw(id: string): InvitationView {
    return this.#change(() => viewOf(this.invitations.withdraw(id, this.#now()), this.#now()));
  }

  /** A host that repeats its question, because the answer was lost, gets the same answer. */
  join(hit: Hit, { secret, hostId, name: wish, addresses }: Join): Answer {
    return this.#enrolled(this.#change(() => {
      const invitation = this.invitations.byHash(hashOfSecret(secret));
      if (!invitation) throw new UserError(`the invitation is not known here; ${ASK_AGAIN}`);
      const known = this.#records.find({ hit });
      if (known?.invitation === invitation.hash) return this.#fresh(known);
      const { state } = viewOf(invitation, this.#now());
      if (state !== "open") throw new UserError(endedInvitations[state]);
      if (this.#records.wasBarredAfter(hit, invitation.madeAfter)) {
        throw new UserError(`this host was revoked after the invitation was made; ${ASK_AGAIN}`);
      }
      if (invitation.forHub && !addresses) throw new UserError("a hub needs an address; give it with --address");
      const record = known ? this.#rejoin(known, invitation) : this.#admit(hit, hostId, wish, invitation);
      this.#records.noteInvitation(record.enrolment, invitation.hash);
      this.invitations.use(invitation, this.#now());
      if (invitation.forHub) this.#enrolments.placeHub(record, addresses!, invitation.founding);
      if (invitation.founding) this.#founderIsInvited = false;
      return record;
    }));
  }

  /** The certificate may have expired, since the base exchange has shown that its holder has the key. */
  renew(hit: Hit, certificate: Uint8Array): Answer {
    const shown = this.public.member(certificate);
    if (shown?.hit !== hit) throw new UserError("the certificate is not this host's, or not of this network");
    this.time.saw(shown.issued);
    const { charter } = this.office;
    const record = this.#records.byEnrolment(shown.enrolment);
    if (record?.revoked || charter.revoked[shown.enrolment] || (!record && shown.expires < this.#now())) {
      return { kind: "refused", cause: "this host is no longer a member", revoked: true };
    }
    if (record && record.issued >= shown.issued) return this.#enrolled(this.#change(() => this.#fresh(record)));
    return this.#enrolled(this.#change(() => this.#enrolments.readmit(amended(shown, charter), certificate)));
  }

  /** With `bar`, the host cannot come back with an invitation that exists already. */
  revoke(query: MemberQuery, { bar }: { bar: boolean }): Member {
    return this.#change(() => {
      const record = this.#member(query);
      if (record.hit === this.office.charter.hubs[0].hit) {
        throw new UserError(`${record.name} holds the authority; restore a backup on another host first`, 2);
      }
      this.#enrolments.revoke([record]);
      if (bar) this.#records.bar(record.enrolment);
      return record;
    });
  }

  revokeAll(records: readonly MemberRecord[]): void {
    if (records.length > 0) this.#change(() => this.#enrolments.revoke(records));
  }

  amend(query: MemberQuery, changes: { name?: string; groups?: string[]; addresses?: string[] }): Member {
    return this.#change(() => {
      const groups = changes.groups && [...new Set(changes.groups)];
      const record = this.#enrolments.amend(this.#member(query), { name: changes.name, groups });
      if (!changes.addresses) return record;
      if (!this.office.charter.hubs.some(({ hit }) => hit === record.hit)) {
        throw new UserError(`${record.name} is not a hub, and so has no addresses to change`, 2);
      }
      this.#enrolments.placeHub(record, changes.addresses);
      return record;
    });
  }

  /** Returns the names and groups in it that no member or open invitation has. */
  publishPolicy(policy: Policy, source: string): string[] {
    this.#change(() => {
      this.office.publish({ policy }, this.#now(), { isOptional: true });
      this.#database.setFact("policy source", source);
    });
    const invited = this.invitations.all().filter((each) => viewOf(each, this.#now()).state === "open");
    const known = new Set(
      [...invited, { name: "", groups: this.#records.groups() }]
        .flatMap(({ name = "", groups }) => selectorsOf({ name, groups })),
    );
    return [...mentions(policy)].filter((name) => !known.has(name) && !this.#records.find({ name }));
  }

  offer(offer: Offer): void {
    this.#change(() => reviewGateways(this.office, this.#records, this.#now(), offer));
  }

  get policySource(): string | undefined {
    return this.#database.fact<string>("policy source") || undefined;
  }

  /** A charter of its own that the database does not know, since that is a backup or has been set back. */
  recall(charter: Charter): void {
    this.time.saw(charter.signedAt);
    this.#change(() => {
      if (charter.version > this.office.charter.version) {
        const { version, policy, hubs, restoredAt } = charter;
        this.office.publish({ version, policy, hubs, restoredAt: Math.max(this.#now(), restoredAt + 1) }, this.#now());
        this.#database.setFact("policy source", "");
      }
      this.#enrolments.recall(charter);
    });
  }

  #invite(
    terms: InvitationTerms & { founding?: boolean },
    valid: Seconds,
    hub: Hit,
    addresses: string[],
  ): { invitation: Invitation; view: InvitationView } {
    const [secret, now] = [this.#random(SECRET_BYTES), this.#now()];
    const madeAfter = this.#enrolments.latestChange;
    const stored = { ...terms, hash: hashOfSecret(secret), expires: now + valid, madeAfter, used: 0 };
    this.#change(() => this.invitations.add(stored, now));
    const invitation = { network: this.public.network, hub, addresses, secret, forHub: terms.forHub };
    return { invitation, view: viewOf(stored, now) };
  }

  #admit(hit: Hit, hostId: Join["hostId"], wish: string, invitation: StoredInvitation): MemberRecord {
    const identity = identityOf(hostId);
    const publicKey = identity?.hit === hit && publicKeyInfo(identity);
    if (!publicKey) throw new UserError(KEY_RULE);
    const { name, groups, ephemeral } = invitation;
    const isFree = name !== undefined && !this.#records.find({ name });
    return this.#enrolments.admit(
      { hit, name: isFree ? name : this.#enrolments.freeName(name ?? wish), groups, ephemeral },
      publicKey,
    );
  }

  /** A member with a new invitation has lost its state or is to be a hub. It keeps what the invitation leaves open. */
  #rejoin(record: MemberRecord, { name, groups, ephemeral }: StoredInvitation): MemberRecord {
    const changes = { name, groups: groups.length > 0 ? groups : undefined };
    return this.#enrolments.amend({ ...record, ephemeral: ephemeral && record.ephemeral }, changes, true);
  }

  #fresh(record: MemberRecord): MemberRecord {
    const isDue = isDueForRenewal(record, this.#now()) || record.issued < this.office.charter.restoredAt;
    return isDue ? this.#enrolments.renew(record) : record;
  }

  #enrolled({ certificate }: MemberRecord): Answer {
    return { kind: "enrolled", root: this.public.root, certificate, charter: this.office.signed!, time: this.#now() };
  }

  #member(query: MemberQuery): MemberRecord {
    const record = this.#records.find(query);
    if (record) return record;
    throw new UserError(`${Object.values(query)[0]} is not a member of ${this.office.charter.name}`, 2);
  }

  /** What the authority signs never goes back in time, whatever the wall clock does. */
  #now(): Seconds {
    this.time.saw(this.time.now());
    return this.time.floor;
  }

  #change<Result>(action: () => Result): Result {
    try {
      return this.#database.transaction(() => {
        this.#database.setFact("time", this.#now());
        const result = action();
        reviewGateways(this.office, this.#records, this.#now());
        return result;
      });
    } catch (error) {
      this.office.readAgain();
      if (error instanceof UserError) throw error;
      throw new UserError(`the authority could not store the change, and has not made it: ${causeOf(error)}`);
    }
  }
}
