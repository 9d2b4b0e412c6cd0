import { DatabaseSync } from "node:sqlite";
import { type Hit, parseHit } from "../../shared/net/hit.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { Database, type Shelf } from "./database.ts";

const stemOf = (network: Hit): string => network.replaceAll(":", "-");

function sync(path: string): void {
  using file = Deno.openSync(path);
  file.syncSync();
}

/** Each network's database is `HIT.sqlite`, with - for the colons, in a directory that only this service can enter. */
export class FileShelf implements Shelf {
  constructor(private readonly directory: string) {}

  networks(): Hit[] {
    return [...Deno.readDirSync(this.directory)]
      .flatMap(({ name }) => name.endsWith(".sqlite") && parseHit(name.split(".")[0].replaceAll("-", ":")) || []);
  }

  open(network: Hit): Database {
    Deno.openSync(this.#pathOf(network), { append: true, create: true, mode: 0o600 }).close();
    return this.#open(this.#pathOf(network), this.#pathOf(network));
  }

  remove(network: Hit): void {
    Deno.removeSync(this.#pathOf(network));
  }

  /** The service has one thread and no transaction outlasts a call, so the file is whole now. */
  backUp(network: Hit): string {
    const file = `${stemOf(network)}.backup`;
    Deno.copyFileSync(this.#pathOf(network), `${this.directory}/${file}`);
    return file;
  }

  openBackup(file: string): Database {
    return this.#open(`${this.directory}/${file}`, "the backup");
  }

  /** A database that was there is kept beside it, under a name with the date. */
  restore(file: string, network: Hit): void {
    const [backup, path] = [`${this.directory}/${file}`, this.#pathOf(network)];
    sync(backup);
    if (this.networks().includes(network)) Deno.linkSync(path, `${path}.replaced-${new Date().toISOString()}`);
    Deno.renameSync(backup, path);
    sync(this.directory);
  }

  #pathOf(network: Hit): string {
    return `${this.directory}/${stemOf(network)}.sqlite`;
  }

  #open(path: string, name: string): Database {
    try {
      return new Database(new DatabaseSync(path), name);
    } catch (error) {
      throw error instanceof UserError ? error : new UserError(`cannot open ${name}: ${causeOf(error)}`);
    }
  }
}
