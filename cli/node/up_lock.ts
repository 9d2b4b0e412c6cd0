import { openLockFile } from "../../shared/process/lock_file.ts";
import type { StateDirectory } from "../../shared/process/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

/** Long enough for `isUp` in another process to let go. */
const PATIENCE = 200;

/** Keeps a second `hipnet up` out of the state directory until the file is closed or this process has ended. */
export async function lockState(state: StateDirectory): Promise<Deno.FsFile> {
  const file = openLockFile(state.lock);
  if (file.tryLockSync(true)) return file;
  await new Promise((resolve) => setTimeout(resolve, PATIENCE));
  if (file.tryLockSync(true)) return file;
  file.close();
  throw new UserError(`a node is already running in ${state.path}; stop it, or give this one another state_dir`);
}

export function isUp(state: StateDirectory): boolean {
  try {
    using file = Deno.openSync(state.lock);
    return !file.tryLockSync(false);
  } catch {
    return false;
  }
}
