import type { DatabaseSync, SQLInputValue, StatementSync } from "node:sqlite";
import type { Hit } from "../../shared/net/hit.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

/** Stored as SQLite's `user_version`. */
export const SCHEMA_VERSION = 1;

const SCHEMA = `
  CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
  CREATE TABLE members (
    enrolment TEXT PRIMARY KEY, hit TEXT NOT NULL, name TEXT NOT NULL, groups TEXT NOT NULL, ipv4 TEXT NOT NULL,
    issued INTEGER NOT NULL, expires INTEGER NOT NULL, certificate BLOB NOT NULL, ephemeral INTEGER NOT NULL,
    revoked INTEGER NOT NULL, change INTEGER NOT NULL,
    invitation TEXT, barred INTEGER NOT NULL DEFAULT 0, seen_at INTEGER NOT NULL DEFAULT 0, endpoint TEXT
  );
  CREATE INDEX members_by_hit ON members (hit);
  CREATE INDEX members_by_name ON members (name);
  CREATE INDEX members_by_ipv4 ON members (ipv4);
  CREATE INDEX members_by_change ON members (change);
  CREATE INDEX ephemeral_members ON members (expires) WHERE ephemeral;
  CREATE TABLE invitations (hash TEXT PRIMARY KEY, value TEXT NOT NULL);
  PRAGMA user_version = ${SCHEMA_VERSION};
`;

/** Where the databases are, one for each network. Files fill it in production, and memory in tests. */
export interface Shelf {
  networks(): Hit[];
  /** Makes an empty one if there is none. */
  open(network: Hit): Database;
  /** Its database must have been closed. */
  remove(network: Hit): void;
  /** Returns the name of the copy. */
  backUp(network: Hit): string;
  openBackup(file: string): Database;
  /** Puts a backup in the place of the network's database. Both must have been closed. */
  restore(file: string, network: Hit): void;
}

/** One network's SQLite database. What a transaction has returned from is on the disk. */
export class Database {
  readonly #sqlite: DatabaseSync;
  readonly #statements = new Map<string, StatementSync>();

  /** `name` is for messages. */
  constructor(sqlite: DatabaseSync, name: string) {
    this.#sqlite = sqlite;
    sqlite.exec("PRAGMA synchronous = EXTRA");
    const version = this.row<{ user_version: number }>("PRAGMA user_version")!.user_version;
    if (version === 0 && !this.row("SELECT 1 FROM sqlite_schema")) this.transaction(() => sqlite.exec(SCHEMA));
    else if (version !== SCHEMA_VERSION) {
      throw new UserError(
        `${name} has schema version ${version}, and this hipnet reads version ${SCHEMA_VERSION}; ` +
          "use the hipnet that wrote it",
      );
    }
  }

  /** All of it happens, or none. */
  transaction<Result>(action: () => Result): Result {
    this.#sqlite.exec("BEGIN IMMEDIATE");
    try {
      const result = action();
      this.#sqlite.exec("COMMIT");
      return result;
    } catch (error) {
      // On a full disk SQLite has rolled back by itself.
      if (this.#sqlite.isTransaction) this.#sqlite.exec("ROLLBACK");
      throw error;
    }
  }

  run(sql: string, ...values: SQLInputValue[]): void {
    this.#statement(sql).run(...values);
  }

  rows<Row>(sql: string, ...values: SQLInputValue[]): Row[] {
    return this.#statement(sql).all(...values) as Row[];
  }

  row<Row>(sql: string, ...values: SQLInputValue[]): Row | undefined {
    return this.rows<Row>(sql, ...values)[0];
  }

  /** A named JSON value. */
  fact<Value>(name: string): Value | undefined {
    const found = this.row<{ value: string }>("SELECT value FROM facts WHERE name = ?", name);
    return found && JSON.parse(found.value);
  }

  setFact(name: string, value: unknown): void {
    this.run("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, JSON.stringify(value));
  }

  close(): void {
    this.#sqlite.close();
  }

  #statement(sql: string): StatementSync {
    if (!this.#statements.has(sql)) this.#statements.set(sql, this.#sqlite.prepare(sql));
    return this.#statements.get(sql)!;
  }
}
