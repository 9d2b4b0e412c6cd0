import { replaceFile } from "../../shared/process/atomic_file.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { dirname } from "../node/paths.ts";

/** Writes a file that all can read, and makes the directories above it. */
export function installFile(path: string, text: string): void {
  const umask = Deno.umask(0o022);
  try {
    Deno.mkdirSync(dirname(path), { recursive: true });
  } catch (error) {
    throw new UserError(`cannot make ${dirname(path)}: ${causeOf(error)}`);
  } finally {
    Deno.umask(umask);
  }
  replaceFile(path, text, { mode: 0o644 });
}

/** Removes a file or a whole directory. Returns whether it was there. */
export function removeIfPresent(path: string): boolean {
  try {
    Deno.removeSync(path, { recursive: true });
    return true;
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return false;
    throw new UserError(`cannot remove ${path}: ${causeOf(error)}`);
  }
}
