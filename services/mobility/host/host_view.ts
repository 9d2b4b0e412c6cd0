import type { Context } from "../../../shared/runtime/context.ts";
import type { Lateness } from "../../../shared/runtime/lateness.ts";
import type { Edge } from "./edge.ts";
import type { LocalAddresses } from "./local_addresses.ts";
import type { Servers } from "./servers.ts";
import type { SparePort } from "./spare_port.ts";
import type { SignalingQueue } from "./signaling_queue.ts";

/** What mobility knows of this host. All associations share it. */
export interface HostView {
  readonly context: Context;
  readonly lateness: Lateness;
  readonly signaling: Pick<SignalingQueue, "delay" | "roundTrip" | "wantsReceipt">;
  readonly locals: LocalAddresses;
  readonly servers: Servers;
  readonly sparePort: SparePort;
  readonly edge: Pick<Edge, "mapped" | "recheck">;
}
