import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { MemberQuery, MemberRecord } from "../../shared/network/letters.ts";
import type { Seconds } from "../../shared/network/member.ts";
import type { Database } from "./database.ts";

/** A record with what this hub alone knows of it. */
export interface StoredRecord extends MemberRecord {
  /** The hash of the invitation that it last joined with. */
  invitation?: string;
  seenAt: Seconds;
  endpoint?: Endpoint;
}

type Row = Omit<MemberRecord, "groups" | "ephemeral" | "revoked"> & {
  groups: string;
  ephemeral: number;
  revoked: number;
  invitation: string | null;
  seen_at: Seconds;
  endpoint: string | null;
};

function recordOf({ groups, ephemeral, revoked, invitation, seen_at, endpoint, ...rest }: Row): StoredRecord {
  return {
    ...rest,
    groups: JSON.parse(groups),
    ephemeral: ephemeral === 1,
    revoked: revoked === 1,
    invitation: invitation ?? undefined,
    seenAt: seen_at,
    endpoint: endpoint ? JSON.parse(endpoint) : undefined,
  };
}

/** The table of enrolments. A revoked one stays in it, so that its old certificate is never renewed. */
export class Records {
  constructor(private readonly database: Database) {}

  /** Among the members. While a copy lags, two may have one name, and the later one counts. */
  find(query: MemberQuery): StoredRecord | undefined {
    const [[column, value]] = Object.entries(query);
    return this.#select(`${column} = ? AND NOT revoked ORDER BY change DESC LIMIT 1`, value)[0];
  }

  byEnrolment(enrolment: string): StoredRecord | undefined {
    return this.#select("enrolment = ?", enrolment)[0];
  }

  /** Members, by name. */
  page(after: string, count: number): StoredRecord[] {
    return this.#select("name > ? AND NOT revoked ORDER BY name LIMIT ?", after, count);
  }

  changedAfter(change: number, count: number): StoredRecord[] {
    return this.#select("change > ? ORDER BY change LIMIT ?", change, count);
  }

  ephemeral(): StoredRecord[] {
    return this.#select("ephemeral AND NOT revoked");
  }

  /** Every group that some member is in. */
  groups(): string[] {
    const sql = "SELECT DISTINCT value FROM members, json_each(groups) WHERE NOT revoked";
    return this.database.rows<{ value: string }>(sql).map(({ value }) => value);
  }

  /** A revoked member's address stays taken while a certificate with it may be valid. */
  isTaken(ipv4: IpAddress, now: Seconds): boolean {
    return !!this.database.row("SELECT 1 FROM members WHERE ipv4 = ? AND (NOT revoked OR expires >= ?)", ipv4, now);
  }

  /** The host was revoked against its will, after that change. */
  wasBarredAfter(hit: Hit, change: number): boolean {
    return !!this.database.row("SELECT 1 FROM members WHERE hit = ? AND barred AND change > ?", hit, change);
  }

  put(record: MemberRecord): void {
    const { enrolment, hit, name, groups, ipv4, issued, expires, certificate, ephemeral, revoked, change } = record;
    this.database.run(
      `INSERT INTO members (enrolment, hit, name, groups, ipv4, issued, expires, certificate, ephemeral, revoked, change)
       VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT DO UPDATE SET
       name = ?3, groups = ?4, ipv4 = ?5, issued = ?6, expires = ?7, certificate = ?8, ephemeral = ?9, revoked = ?10,
       change = ?11`,
      ...[enrolment, hit, name, JSON.stringify(groups), ipv4, issued, expires, certificate],
      ...[Number(ephemeral), Number(revoked), change],
    );
  }

  noteInvitation(enrolment: string, hash: string): void {
    this.database.run("UPDATE members SET invitation = ? WHERE enrolment = ?", hash, enrolment);
  }

  bar(enrolment: string): void {
    this.database.run("UPDATE members SET barred = 1 WHERE enrolment = ?", enrolment);
  }

  noteSeen(hit: Hit, at: Seconds, endpoint?: Endpoint): void {
    const sql = "UPDATE members SET seen_at = ?, endpoint = coalesce(?, endpoint) WHERE hit = ? AND NOT revoked";
    this.database.run(sql, at, endpoint ? JSON.stringify(endpoint) : null, hit);
  }

  /** Ephemeral members come and go without end, so nothing is kept of one whose last certificate has expired. */
  dropExpiredEphemeral(now: Seconds): void {
    this.database.run("DELETE FROM members WHERE ephemeral AND expires < ?", now);
  }

  clear(): void {
    this.database.run("DELETE FROM members");
  }

  #select(condition: string, ...values: (string | number)[]): StoredRecord[] {
    return this.database.rows<Row>(`SELECT * FROM members WHERE ${condition}`, ...values).map(recordOf);
  }
}
