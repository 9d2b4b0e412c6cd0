import { replaceFile } from "../../shared/process/atomic_file.ts";
import { openLockFile } from "../../shared/process/lock_file.ts";
import type { StateDirectory } from "../../shared/process/state_directory.ts";
import type { Log } from "../../shared/runtime/log.ts";
import { serviceNames } from "../../shared/runtime/services.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { exists, pathsIn } from "./paths.ts";

interface Copy {
  readonly info: Deno.FileInfo;
  /** Undefined for a directory. */
  readonly content?: Uint8Array;
}

/**
 * Puts back what a running node needs of its state directory, if that is removed: the directories, the credentials,
 * the settings in force and the lock. It does not cover what the services keep in their own directories.
 */
export class StateKeeper {
  readonly #state: StateDirectory;
  readonly #log: Log;
  /** A directory comes before what is in it. */
  readonly #paths: string[];
  readonly #copies = new Map<string, Copy>();
  #lock: Deno.FsFile;
  #problem?: string;

  /** `lock` is the locked file of `lockState`. */
  constructor(state: StateDirectory, lock: Deno.FsFile, log: Log) {
    this.#state = state;
    this.#lock = lock;
    this.#log = log;
    this.#paths = [
      state.path,
      ...[...serviceNames, "bus" as const].map((name) => state.of(name)),
      state.credentials,
      ...pathsIn(state.credentials).filter((path) => !path.endsWith(".tmp")),
      state.settings.path,
    ];
    this.repair();
  }

  /** Returns the paths that it has put back. A failure is logged once, and left for the next call. */
  repair(): string[] {
    const restored: string[] = [];
    try {
      for (const path of this.#paths) {
        if (exists(path)) this.#remember(path);
        else if (this.#restore(path)) restored.push(path);
      }
      this.#holdLock();
      this.#problem = undefined;
    } catch (error) {
      const cause = causeOf(error);
      if (cause !== this.#problem) this.#log.error(`cannot repair ${this.#state.path}`, { cause });
      this.#problem = cause;
    }
    if (restored.length > 0) {
      this.#log.warn("put back what was removed from the state directory", { first: restored[0] });
    }
    return restored;
  }

  #remember(path: string): void {
    const [info, known] = [Deno.statSync(path), this.#copies.get(path)?.info];
    if (known?.ino === info.ino && known?.mtime?.getTime() === info.mtime?.getTime()) return;
    this.#copies.set(path, { info, content: info.isFile ? Deno.readFileSync(path) : undefined });
  }

  #restore(path: string): boolean {
    const copy = this.#copies.get(path);
    if (!copy) return false;
    const { info: { mode, uid, gid }, content } = copy;
    const permissions = mode! & 0o777;
    if (content) replaceFile(path, content, { mode: permissions, owner: { uid, gid } });
    else {
      Deno.mkdirSync(path, { mode: 0o700 });
      Deno.chmodSync(path, permissions);
      Deno.chownSync(path, uid, gid);
    }
    return true;
  }

  #holdLock(): void {
    const { lock } = this.#state;
    if (exists(lock) && Deno.statSync(lock).ino === this.#lock.statSync().ino) return;
    const file = openLockFile(lock);
    if (!file.tryLockSync(true)) return file.close();
    this.#lock.close();
    this.#lock = file;
  }
}
