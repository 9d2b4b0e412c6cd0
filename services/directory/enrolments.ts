import { bytesToHex } from "@noble/hashes/utils.js";
import type { IpAddress } from "../../shared/net/ip.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import { type Charter, MAX_HUBS } from "../../shared/network/charter.ts";
import type { MemberRecord } from "../../shared/network/letters.ts";
import { DAY, type Member, type Seconds } from "../../shared/network/member.ts";
import { mentions } from "../../shared/network/policy.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import type { CharterOffice } from "./charter_office.ts";
import type { Database } from "./database.ts";
import type { Invitations } from "./invitations.ts";
import { type Issuer, publicKeyIn } from "./issuer.ts";
import type { Records } from "./records.ts";

/** How long a certificate is valid. */
export const lifetimes = { lasting: 30 * DAY, ephemeral: DAY } as const;

const MAX_NAME_LENGTH = 63;

const lifetimeOf = ({ ephemeral }: { ephemeral: boolean }): Seconds =>
  ephemeral ? lifetimes.ephemeral : lifetimes.lasting;

type Applicant = Pick<MemberRecord, "hit" | "name" | "groups" | "ephemeral">;

export interface EnrolmentMeans {
  readonly database: Database;
  readonly records: Records;
  readonly invitations: Invitations;
  readonly office: CharterOffice;
  readonly issuer: Issuer;
  now(): Seconds;
  random(length: number): Uint8Array;
}

/** Admits, renews, changes and revokes members, in the records and the charter together. Call it within a transaction. */
export class Enrolments {
  constructor(private readonly means: EnrolmentMeans) {}

  /** The number of the latest change to the records. */
  get latestChange(): number {
    return this.means.database.fact<number>("change") ?? 0;
  }

  /**
   * The wish, or the wish with a number. A name that the policy mentions carries rights, so a host cannot choose it.
   */
  freeName(wish: string): string {
    const { records, invitations, office, now } = this.means;
    const mentioned = mentions(office.charter.policy);
    const isFree = (name: string): boolean =>
      !mentioned.has(name) && !records.find({ name }) && invitations.reserving(name, now()).length === 0;
    // Thousands of hosts may come with one name, so after the first few the numbers are not tried in turn.
    for (let attempt = 1;; attempt++) {
      const suffix = attempt === 1 ? "" : `-${attempt < 10 ? attempt : this.latestChange + attempt}`;
      const name = wish.slice(0, MAX_NAME_LENGTH - suffix.length) + suffix;
      if (isFree(name)) return name;
    }
  }

  admit(applicant: Applicant, publicKey: Uint8Array): MemberRecord {
    const enrolment = bytesToHex(this.means.random(8));
    return this.#issue({ ...applicant, enrolment, ipv4: this.#freeAddress(), issued: 0 }, publicKey);
  }

  /** For a valid certificate that is newer than the records, which are then those of a backup. */
  readmit(member: Member, certificate: Uint8Array): MemberRecord {
    const { records } = this.means;
    const isOthers = (found?: MemberRecord): boolean => !!found && found.enrolment !== member.enrolment;
    const earlier = records.find({ hit: member.hit });
    if (isOthers(earlier)) this.revoke([earlier!]);
    const name = isOthers(records.find({ name: member.name })) ? this.freeName(member.name) : member.name;
    const ipv4 = isOthers(records.find({ ipv4: member.ipv4 })) ? this.#freeAddress() : member.ipv4;
    const ephemeral = member.expires - member.issued <= lifetimes.ephemeral;
    return this.amend(this.#store({ ...member, ipv4, certificate, ephemeral, revoked: false }), { name }, true);
  }

  renew(record: MemberRecord): MemberRecord {
    return this.#issue(record, publicKeyIn(record.certificate));
  }

  /** The charter carries the change until the old certificates have expired, so it holds whether or not they go. */
  amend(record: MemberRecord, changes: Partial<Pick<Member, "name" | "groups">>, renew = false): MemberRecord {
    const { office, records, now } = this.means;
    const { name = record.name, groups = record.groups } = changes;
    if (name === record.name && String(groups) === String(record.groups)) return renew ? this.renew(record) : record;
    if (name !== record.name && records.find({ name })) throw new UserError(`another member is called ${name}`, 2);
    const renewed = this.renew({ ...record, name, groups });
    const { amended, hubs } = office.charter;
    office.publish({
      amended: { ...amended, [record.enrolment]: { name, groups, issued: renewed.issued, until: renewed.expires } },
      hubs: hubs.map((hub) => hub.hit === record.hit ? { ...hub, name } : hub),
    }, now());
    return renewed;
  }

  /** Makes a member a hub, or changes a hub's addresses. The first hub is the one that holds the authority. */
  placeHub({ hit, name }: Member, addresses: string[], first = false): void {
    const { office, now } = this.means;
    const { hubs: before } = office.charter;
    const hub = { hit, name, addresses };
    const others = before.filter((each, i) => each.hit !== hit && !(first && i === 0));
    const hubs = first || before[0].hit === hit ? [hub, ...others] : [...others, hub];
    if (hubs.length > MAX_HUBS) throw new UserError(`the network has ${MAX_HUBS} hubs already, and can have no more`);
    // Only a network that is being restored has had a first hub before.
    const restoredAt = first && before.length > 0 ? Math.max(now(), office.charter.restoredAt + 1) : undefined;
    office.publish({ hubs, ...restoredAt && { restoredAt } }, now());
  }

  revoke(members: readonly MemberRecord[]): void {
    const { office, now } = this.means;
    const revoked = { ...office.charter.revoked };
    for (const member of members) {
      // A certificate may have been issued that a restored backup does not know of.
      const expires = revoked[member.enrolment] = Math.max(member.expires, now() + lifetimeOf(member));
      this.#store({ ...member, revoked: true, expires });
    }
    const hubs = office.charter.hubs.filter(({ hit }, i) => i === 0 || !members.some((member) => member.hit === hit));
    office.publish({ revoked, hubs }, now());
  }

  /** Takes over the revocations and amendments of a charter that the authority signed and has forgotten. */
  recall(other: Charter): void {
    const { office, records, now } = this.means;
    for (const [enrolment, { name, groups, issued }] of Object.entries(other.amended)) {
      const record = records.byEnrolment(enrolment);
      if (!record || record.revoked || record.issued >= issued) continue;
      this.amend({ ...record, issued }, { groups, name: records.find({ name }) ? record.name : name });
    }
    const lost = Object.entries(other.revoked).filter(([id, until]) => until >= now() && !office.charter.revoked[id]);
    if (lost.length === 0) return;
    const known = lost.flatMap(([enrolment]) => records.byEnrolment(enrolment) ?? []);
    office.publish({ revoked: { ...office.charter.revoked, ...Object.fromEntries(lost) } }, now());
    if (known.length > 0) this.revoke(known);
    for (const { enrolment } of known) records.bar(enrolment);
  }

  #issue(record: Applicant & Pick<Member, "enrolment" | "ipv4" | "issued">, publicKey: Uint8Array): MemberRecord {
    const issued = Math.max(this.means.now(), record.issued + 1);
    const member = { ...record, issued, expires: issued + lifetimeOf(record) };
    return this.#store({ ...member, certificate: this.means.issuer.certificate(member, publicKey), revoked: false });
  }

  #store(contents: Omit<MemberRecord, "change">): MemberRecord {
    const record = { ...contents, change: this.latestChange + 1 };
    this.means.database.setFact("change", record.change);
    this.means.records.put(record);
    return record;
  }

  /** Addresses are given in turn, so that one which has come free is used again as late as possible. */
  #freeAddress(): IpAddress {
    const { database, records, office, now } = this.means;
    const pool = new LsiPool(office.charter.ipv4);
    const first = database.fact<number>("next address") ?? 0;
    for (let index = first; index < first + pool.size; index++) {
      if (records.isTaken(pool.at(index), now())) continue;
      database.setFact("next address", (index + 1) % pool.size);
      return pool.at(index);
    }
    throw new UserError(`the network has no free IPv4 address in ${office.charter.ipv4}`);
  }
}
