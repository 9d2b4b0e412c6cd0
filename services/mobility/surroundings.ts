import type { Path } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import type { Announcer } from "./announcer.ts";
import type { LocalAddresses } from "./local_addresses.ts";
import type { PacedQueue } from "./paced_queue.ts";
import type { Servers } from "./servers.ts";
import type { SparePort } from "./spare_port.ts";

/** What all associations of a node share. */
export interface Surroundings {
  readonly context: Context;
  readonly locals: LocalAddresses;
  readonly servers: Servers;
  readonly sparePort: SparePort;
  readonly announcements: PacedQueue<Announcer>;
  /** The path in use towards a server. */
  pathToServer(id: string): Path | undefined;
  /** Asks the servers how they see this host now, since a NAT may have changed its mind. */
  recheckServers(): void;
}
