import type { ServiceName } from "../../shared/bus/declare.ts";
import type { StateDirectory } from "../../shared/process/state_directory.ts";
import { canSwitchUser, GROUP_ID, isOpenToAll, userOf } from "./privileges.ts";
import { dirname } from "./paths.ts";

const SHARED = "/var/cache/hipnet/users";

/**
 * Where Deno keeps the compiled code of a service. All nodes of a machine share it where they can, so that only the
 * first of them ever compiles. No user's cache is open to another, since what is in it gets run.
 */
export function compileCacheOf(name: ServiceName, state: StateDirectory): string {
  const uid = userOf(name);
  const own = `${state.of(name)}/cache`;
  if (!canSwitchUser()) return own;
  try {
    const cache = `${SHARED}/${uid}`;
    Deno.mkdirSync(cache, { recursive: true, mode: 0o755 });
    // A strict umask would close the directories above it to the services.
    for (const directory of [dirname(SHARED), SHARED]) Deno.chmodSync(directory, 0o755);
    Deno.chownSync(cache, uid, GROUP_ID);
    Deno.chmodSync(cache, 0o700);
    return isOpenToAll(SHARED, 1) ? cache : own;
  } catch {
    return own;
  }
}

/** Whether the module has ever been compiled into the cache. Deno itself notices what has changed since. */
export function isCompiled(cache: string, module: string): boolean {
  try {
    return Deno.statSync(`${cache}/gen/file${module}.js`).isFile;
  } catch {
    return false;
  }
}
