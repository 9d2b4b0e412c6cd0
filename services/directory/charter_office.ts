import { Buffer } from "node:buffer";
import type { LocalIdentity } from "../../shared/crypto/identity.ts";
import { type Charter, MAX_CHARTER_BYTES } from "../../shared/network/charter.ts";
import type { Seconds } from "../../shared/network/member.ts";
import { signCharter } from "../../shared/network/signed_charter.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import type { Database } from "./database.ts";

/** A policy or an offer may not fill the charter, so that there is always room for thousands of revocations. */
const MAX_BYTES_WITH_OPTIONAL_CHANGE = MAX_CHARTER_BYTES / 2;

function unexpired<Value>(entries: Record<string, Value>, isOver: (value: Value) => boolean): Record<string, Value> {
  return Object.fromEntries(Object.entries(entries).filter(([, value]) => !isOver(value)));
}

/** Keeps the authority's charter in the database, and signs each new version. Call it within a transaction. */
export class CharterOffice {
  #cached?: Charter;

  constructor(private readonly database: Database, private readonly identity: LocalIdentity) {}

  /** It has no hubs, and is not signed, until the founding hub has joined. */
  get charter(): Charter {
    return this.#cached ??= this.database.fact<Charter>("charter")!;
  }

  get signed(): Uint8Array | undefined {
    const text = this.database.fact<string>("signed");
    return text ? new Uint8Array(Buffer.from(text, "base64")) : undefined;
  }

  /** After a transaction has failed. */
  readAgain(): void {
    this.#cached = undefined;
  }

  publish(changes: Partial<Charter>, now: Seconds, { isOptional = false } = {}): void {
    const { revoked, amended, ...rest } = { ...this.charter, ...changes };
    const charter: Charter = {
      ...rest,
      // A backup does not know how far the versions have counted since, so a restored authority leaps ahead.
      version: Math.max(rest.version + 1, 1000 * rest.restoredAt),
      signedAt: now,
      revoked: unexpired(revoked, (until) => until < now),
      amended: unexpired(amended, ({ until }) => until < now),
    };
    const signed = signCharter(charter, this.identity);
    const limit = isOptional ? MAX_BYTES_WITH_OPTIONAL_CHANGE : MAX_CHARTER_BYTES;
    if (signed.length > limit) {
      throw new UserError(`the charter would have ${signed.length} bytes, and may have ${limit}; shorten the policy`);
    }
    this.database.setFact("charter", this.#cached = charter);
    this.database.setFact("signed", Buffer.from(signed).toString("base64"));
  }
}
