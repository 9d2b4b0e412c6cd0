/**
 * The TCP ports on which a peer's packet has met a listener since this host booted. The kernel does not say who opened
 * a connection, and a program may close its listener after `accept`, so this record is kept in a file that outlives the
 * forwarder. The file has the boot's identifier, and then one byte for each port.
 */
import type { Log } from "../../../../shared/runtime/context.ts";
import { causeOf } from "../../../../shared/runtime/user_error.ts";

const BOOT_ID = "/proc/sys/kernel/random/boot_id";
const PORTS_AT = 64;

/** Makes the file, or empties one from another boot, and returns its path. */
export function prepareListenedPorts(stateDirectory: string, log: Log): string | undefined {
  const path = `${stateDirectory}/listened-ports`;
  try {
    const boot = Deno.readTextFileSync(BOOT_ID);
    Deno.writeTextFileSync(path, "", { append: true, mode: 0o600 });
    if (!Deno.readTextFileSync(path).startsWith(boot)) Deno.writeTextFileSync(path, boot);
    return path;
  } catch (error) {
    log.warn("after a restart, a closed port stays closed to old connections only while its program listens", {
      path,
      cause: causeOf(error),
    });
    return undefined;
  }
}

/** One packet thread's view of the record. Without the file, it knows only what this thread has seen. */
export class ListenedPorts {
  readonly #known = new Set<number>();

  constructor(private readonly path?: string) {}

  add(port: number): void {
    if (this.#known.has(port)) return;
    this.#known.add(port);
    this.#atByteOf(port, (file) => file.writeSync(Uint8Array.of(1)));
  }

  has(port: number): boolean {
    if (this.#known.has(port)) return true;
    const byte = new Uint8Array(1);
    this.#atByteOf(port, (file) => file.readSync(byte));
    return byte[0] === 1;
  }

  #atByteOf(port: number, action: (file: Deno.FsFile) => void): void {
    if (this.path === undefined) return;
    try {
      using file = Deno.openSync(this.path, { read: true, write: true });
      file.seekSync(PORTS_AT + port, Deno.SeekMode.Start);
      action(file);
    } catch {
      // A full or missing disk must not stop traffic. A listener that is still open tells the same.
    }
  }
}
