import { openLockFile } from "../../../../shared/process/lock_file.ts";

/** Open for the life of the process, which is what holds the lock. */
const claimed: Deno.FsFile[] = [];

/** The inode tells the files of two state directories apart. */
function nameOf(slot: number, file: Deno.FsFile): string {
  return `${slot}-${file.statSync().ino}`;
}

/**
 * A name for this replica, held by a lock on a file. The lock proves that the last process of that name has ended, so
 * this one inherits its leases without waiting for them to lapse.
 */
export function claimReplicaName(directory: string): string {
  for (let slot = 0;; slot++) {
    let file: Deno.FsFile;
    try {
      file = openLockFile(`${directory}/replica-${slot}.lock`);
    } catch {
      // The directory cannot be written. A name without a lock only makes this replica's successor wait.
      return `unlocked-${crypto.randomUUID()}`;
    }
    if (file.tryLockSync(true)) {
      claimed.push(file);
      return nameOf(slot, file);
    }
    file.close();
  }
}

/** Certain only if true: of a replica with another state directory, nothing is known. */
export function hasEnded(directory: string, name: string): boolean {
  const slot = parseInt(name);
  try {
    using file = Deno.openSync(`${directory}/replica-${slot}.lock`);
    return nameOf(slot, file) === name && file.tryLockSync(false);
  } catch {
    return false;
  }
}
