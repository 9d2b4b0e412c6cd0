import type { Carrier } from "../../../shared/bus/contract/forwarder.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";

/** One way to hand a packet to the forwarder. Inside ESP the path may be left to it. */
export interface Way {
  readonly carrier: Carrier;
  readonly path?: Path;
}

/** How a packet came, which is also how its answer goes. */
export interface Arrival {
  readonly carrier: Carrier;
  readonly path: Path;
  /** The rendezvous server that passed it on. `path` then leads straight to the sender. */
  readonly viaRvs?: IpAddress;
  /** The packet came through a Control Relay, this host's or the sender's, and so will the answer. */
  readonly relayed: boolean;
}
