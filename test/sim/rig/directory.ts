import { DatabaseSync } from "node:sqlite";
import { Database, type Shelf } from "../../../services/directory/database.ts";
import { Directory } from "../../../services/directory/directory.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";
import type { Node } from "./node.ts";

/** Outlives the processes that open it. */
class KeptDatabase extends DatabaseSync {
  override close(): void {}
}

function copyOf(original: DatabaseSync): DatabaseSync {
  const copy = new KeptDatabase(":memory:");
  new Database(copy, "the copy");
  for (const table of ["facts", "members", "invitations"]) {
    for (const row of original.prepare(`SELECT * FROM ${table}`).all()) {
      const values = Object.values(row);
      copy.prepare(`INSERT INTO ${table} VALUES (${values.map(() => "?")})`).run(...values);
    }
  }
  return copy;
}

/** A hub's disk. */
export class MemoryShelf implements Shelf {
  /** By network, and the backups by name. */
  readonly databases = new Map<Hit, DatabaseSync>();
  readonly backups = new Map<string, DatabaseSync>();

  networks(): Hit[] {
    return [...this.databases.keys()];
  }

  open(network: Hit): Database {
    if (!this.databases.has(network)) this.databases.set(network, new KeptDatabase(":memory:"));
    return new Database(this.databases.get(network)!, network);
  }

  remove(network: Hit): void {
    this.databases.delete(network);
  }

  backUp(network: Hit): string {
    this.backups.set("authority.backup", copyOf(this.databases.get(network)!));
    return "authority.backup";
  }

  openBackup(file: string): Database {
    return new Database(this.backups.get(file)!, file);
  }

  restore(file: string, network: Hit): void {
    this.databases.set(network, copyOf(this.backups.get(file)!));
  }
}

const shelves = new WeakMap<Node, MemoryShelf>();

export function shelfOf(node: Node): MemoryShelf {
  return shelves.get(node) ?? shelves.set(node, new MemoryShelf()).get(node)!;
}

/** The real directory service on a simulated host. */
export function startDirectory(context: Context, node: Node): Service {
  new Directory(context, shelfOf(node), node.wallClock);
  return {};
}
