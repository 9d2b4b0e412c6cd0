import { causeOf, UserError } from "../runtime/user_error.ts";

/** Opens a file to lock it. One that exists is only read, so that locks work on a read-only file system. */
export function openLockFile(path: string): Deno.FsFile {
  try {
    return Deno.openSync(path);
  } catch {
    // It has to be made.
  }
  try {
    return Deno.openSync(path, { write: true, create: true, mode: 0o600 });
  } catch (error) {
    throw new UserError(`cannot make ${path}: ${causeOf(error)}`);
  }
}
