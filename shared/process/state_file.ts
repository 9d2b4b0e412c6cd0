import { type FileAccess, replaceFile } from "./atomic_file.ts";
import { causeOf, UserError } from "../runtime/user_error.ts";

/** A zod schema is one. */
export interface Validator<Data> {
  safeParse(data: unknown): { success: true; data: Data } | { success: false };
}

/** A JSON file `{version, data}` that is replaced atomically. Both methods throw a UserError that names the file. */
export class StateFile<Data> {
  readonly path: string;
  readonly #version: number;
  readonly #schema: Validator<Data>;

  constructor(path: string, version: number, schema: Validator<Data>) {
    this.path = path;
    this.#version = version;
    this.#schema = schema;
  }

  /** Undefined if there is no file. */
  read(): Data | undefined {
    let stored: { version?: unknown; data?: unknown } | null;
    try {
      stored = JSON.parse(Deno.readTextFileSync(this.path));
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return undefined;
      if (error instanceof SyntaxError) throw this.#damaged();
      const fix = error instanceof Deno.errors.PermissionDenied ? "; run this as root" : "";
      throw new UserError(`cannot read ${this.path}: ${causeOf(error)}${fix}`);
    }
    if (typeof stored?.version !== "number") throw this.#damaged();
    if (stored.version !== this.#version) {
      throw new UserError(
        `${this.path} has format version ${stored.version}, and this hipnet reads version ${this.#version}; ` +
          "use the hipnet that wrote it, or remove the file",
      );
    }
    const result = this.#schema.safeParse(stored.data);
    if (!result.success) throw this.#damaged();
    return result.data;
  }

  write(data: Data, access?: FileAccess): void {
    replaceFile(this.path, JSON.stringify({ version: this.#version, data }) + "\n", access);
  }

  #damaged(): UserError {
    return new UserError(`${this.path} is damaged; restore or remove it`);
  }
}
