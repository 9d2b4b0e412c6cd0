import { type InvitationTerms, type InvitationView, MAX_INVITATIONS } from "../../shared/bus/contract/directory.ts";
import { DAY, type Seconds } from "../../shared/network/member.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import type { Database } from "./database.ts";

/** How long the holder of an invitation that has ended is still told why. */
const REMEMBERED = 30 * DAY;
const ID_LENGTH = 8;

export interface StoredInvitation extends InvitationTerms {
  readonly hash: string;
  readonly expires: Seconds;
  /** The number of the latest change to the members when it was made. */
  readonly madeAfter: number;
  /** Its holder becomes the hub that holds the authority. */
  readonly founding?: boolean;
  used: number;
  withdrawn?: boolean;
  endedAt?: Seconds;
}

export function viewOf(invitation: StoredInvitation, now: Seconds): InvitationView {
  const { hash, name, groups, uses, used, ephemeral, forHub, expires, withdrawn } = invitation;
  const state = withdrawn ? "withdrawn" : used >= uses ? "spent" : now >= expires ? "expired" : "open";
  return { id: hash.slice(0, ID_LENGTH), name, groups, uses, used, ephemeral, forHub, expires, state };
}

/** The table of invitations, by the hashes of their secrets. */
export class Invitations {
  constructor(private readonly database: Database) {}

  hashes(): string[] {
    return this.database.rows<{ hash: string }>("SELECT hash FROM invitations").map(({ hash }) => hash);
  }

  all(): StoredInvitation[] {
    return this.#select("1 ORDER BY rowid");
  }

  byHash(hash: string): StoredInvitation | undefined {
    return this.#select("hash = ?", hash)[0];
  }

  /** The open ones that carry a name, which nobody else is given meanwhile. */
  reserving(name: string, now: Seconds): StoredInvitation[] {
    return this.#select("value ->> 'name' = ?", name).filter((each) => viewOf(each, now).state === "open");
  }

  add(invitation: StoredInvitation, now: Seconds): void {
    const endOf = "coalesce(value ->> 'endedAt', value ->> 'expires')";
    this.database.run(`DELETE FROM invitations WHERE ${endOf} < ?`, now - REMEMBERED);
    if (this.hashes().length >= MAX_INVITATIONS) {
      this.database.run(`DELETE FROM invitations WHERE ${endOf} <= ?`, now);
    }
    if (this.hashes().length >= MAX_INVITATIONS) {
      throw new UserError(`${MAX_INVITATIONS} invitations are open already; withdraw some, or use one with --uses`);
    }
    this.#put(invitation);
  }

  use(invitation: StoredInvitation, now: Seconds): void {
    const used = invitation.used + 1;
    this.#put({ ...invitation, used, endedAt: used >= invitation.uses ? now : undefined });
  }

  withdraw(id: string, now: Seconds): StoredInvitation {
    const found = this.#select("substr(hash, 1, ?) = ?", Math.max(id.length, ID_LENGTH), id.toLowerCase());
    if (found.length !== 1) throw new UserError(`no invitation has the id ${JSON.stringify(id)}`, 2);
    const withdrawn = { ...found[0], withdrawn: true, endedAt: now };
    this.#put(withdrawn);
    return withdrawn;
  }

  /** A backup does not know which of them have been spent or withdrawn since. */
  withdrawOpen(now: Seconds): void {
    for (const invitation of this.all()) {
      if (viewOf(invitation, now).state === "open") this.#put({ ...invitation, withdrawn: true, endedAt: now });
    }
  }

  #put(invitation: StoredInvitation): void {
    const sql = "INSERT INTO invitations VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2";
    this.database.run(sql, invitation.hash, JSON.stringify(invitation));
  }

  #select(condition: string, ...values: (string | number)[]): StoredInvitation[] {
    return this.database.rows<{ value: string }>(`SELECT value FROM invitations WHERE ${condition}`, ...values)
      .map(({ value }) => JSON.parse(value));
  }
}
