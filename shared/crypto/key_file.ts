import { shellWord } from "../runtime/shell_word.ts";
import { type HostKey, UnusableKey } from "./identity.ts";
import { formatKeyPem, parseKeyPem } from "./pem.ts";

const encodings: Record<string, string | undefined> = { "255,254": "utf-16le", "254,255": "utf-16be" };

function causeOf(error: unknown): string {
  if (error instanceof Deno.errors.NotFound) return "there is no such file or directory";
  if (error instanceof Deno.errors.PermissionDenied) return "permission denied; run this as its owner or as root";
  if (error instanceof Deno.errors.IsADirectory) return "it is a directory";
  if (error instanceof Deno.errors.AlreadyExists) return "it exists, and a key is never replaced";
  return error instanceof Error ? error.message : String(error);
}

/** Throws `UnusableKey`, whose message names the file and the cause. */
export function readKeyFile(path: string): HostKey {
  try {
    const bytes = Deno.readFileSync(path);
    return parseKeyPem(new TextDecoder(encodings[bytes.subarray(0, 2).join()]).decode(bytes));
  } catch (cause) {
    const why = causeOf(cause).replaceAll(/\bFILE\b/g, () => shellWord(path));
    throw new UnusableKey(`cannot use the key ${path}: ${why}`, { cause });
  }
}

/** Writes PKCS #8 PEM with mode 0600, whole or not at all, and never over an existing file. Throws `UnusableKey`. */
export function writeKeyFile(path: string, key: HostKey): void {
  const draft = `${path}.${crypto.randomUUID()}`;
  try {
    using file = Deno.openSync(draft, { write: true, createNew: true, mode: 0o600 });
    try {
      Deno.writeTextFileSync(draft, formatKeyPem(key));
      file.syncSync();
      // Unlike a rename, a link fails where the name is taken.
      Deno.linkSync(draft, path);
    } finally {
      Deno.removeSync(draft);
    }
  } catch (cause) {
    throw new UnusableKey(`cannot write the key ${path}: ${causeOf(cause)}`, { cause });
  }
}
