import type { StateDirectory } from "../../shared/process/state_directory.ts";
import { exists } from "./paths.ts";
import { canSwitchUser, GROUP_ID, userOf } from "./privileges.ts";

let substitute: string | undefined;

function isWritable(directory: string): boolean {
  try {
    Deno.removeSync(Deno.makeTempFileSync({ dir: directory }));
    return true;
  } catch {
    return false;
  }
}

/**
 * The private server's options for JetStream's directory. It stores nothing there, yet does not start unless it can
 * write to it, so a temporary one stands in while the state directory is read-only.
 */
export function storeOptions(state: StateDirectory): string[] {
  // The first release named the directory in the configuration, and the server refuses to be told twice.
  if (Deno.readTextFileSync(state.serverConfiguration).includes('"store_dir"')) return [];
  if (isWritable(state.of("bus"))) return ["--store_dir", state.of("bus")];
  if (!substitute || !exists(substitute)) {
    substitute = Deno.makeTempDirSync({ prefix: "hipnet-bus-", dir: isWritable("/tmp") ? "/tmp" : "/dev/shm" });
    if (canSwitchUser()) Deno.chownSync(substitute, userOf("bus"), GROUP_ID);
  }
  return ["--store_dir", substitute];
}
