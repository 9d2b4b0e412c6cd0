import type { Endpoint } from "../net/path.ts";
import type { Context } from "../runtime/context.ts";
import type { SystemFile } from "./system_files.ts";

/** What looking names up needs of a service's context. The command line fills it too. */
export type DnsContext = Pick<Context, "clock" | "counters" | "settings" | "random">;

export type DnsProtocol = "udp" | "tcp";

/** The network and the files that DNS needs. Nothing here writes a file. */
export interface DnsHost {
  /**
   * Sends one query from a new socket, and returns the function that closes it. `receive` gets every message from
   * that server, and `fail` is called if none can come. Neither is called from within `ask`.
   */
  ask(
    server: Endpoint,
    protocol: DnsProtocol,
    query: Uint8Array,
    on: { receive(message: Uint8Array): void; fail(): void },
  ): () => void;
  /** The file as it is now; empty if it cannot be read. */
  read(file: SystemFile): string;
}
