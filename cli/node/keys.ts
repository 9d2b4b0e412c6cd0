import { DEFAULT_IDENTITY, type Settings } from "../../shared/config/settings.ts";
import { type HostKey, UnusableKey } from "../../shared/crypto/identity.ts";
import { readKeyFile } from "../../shared/crypto/key_file.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

/** Makes an unusable key a one-line failure. */
export function usingKeys<Result>(action: () => Result, exitStatus: 1 | 2 = 1): Result {
  try {
    return action();
  } catch (error) {
    throw error instanceof UnusableKey ? new UserError(error.message, exitStatus) : error;
  }
}

export function readKey(path: string): HostKey {
  return usingKeys(() => readKeyFile(path), 2);
}

/** The key files of the configuration, by the name of their identity. */
export function keyFilesOf({ key, identities }: Settings): Map<string, string> {
  return new Map([
    [DEFAULT_IDENTITY, key],
    ...identities.flatMap(({ name, key }) => key ? [[name, key] as const] : []),
  ]);
}

/** Whether this process gets to read the file. A command need not, where it runs apart from signaling. */
export function isAtHand(path: string): boolean {
  try {
    Deno.openSync(path).close();
    return true;
  } catch {
    return false;
  }
}

/** Refuses a damaged key, and a missing one that `hipnet up` would not make. */
export function checkKeys(settings: Settings): void {
  if (!isAtHand(settings.key)) return;
  for (const path of keyFilesOf(settings).values()) readKey(path);
}

/** Not there at all, as opposed to out of this user's reach. */
export function isMissing(path: string): boolean {
  try {
    Deno.lstatSync(path);
    return false;
  } catch (error) {
    return error instanceof Deno.errors.NotFound;
  }
}
