import { STOP_WITHIN } from "../../../shared/process/run_service.ts";

const RETRY = 20;
/** Twice the time that a service has to stop, since the predecessor may also have been slow to begin stopping. */
const PATIENCE = 2 * STOP_WITHIN;

/** Open for the life of the process, which is what holds the lock. */
let lock: Deno.FsFile;

/**
 * A forwarder whose supervisor was killed holds the port and the device until it has stopped. This waits for that, and
 * leaves it to the caller to find them still in use.
 */
export async function awaitPredecessor(stateDirectory: string): Promise<void> {
  lock = Deno.openSync(stateDirectory);
  for (const end = performance.now() + PATIENCE; !lock.tryLockSync(true) && performance.now() < end;) {
    await new Promise((resolve) => setTimeout(resolve, RETRY));
  }
}
