import { busDrops } from "./bus.ts";
import { directoryDrops } from "./directory.ts";
import { forwarderDrops } from "./forwarder.ts";
import { mobilityDrops } from "./mobility.ts";
import { packetDrops } from "./packet.ts";
import { questionDrops } from "./questions.ts";
import { resolverDrops } from "./resolver.ts";
import { rvsDrops } from "./rvs.ts";
import { signalingDrops } from "./signaling.ts";
import { webSocketDrops } from "./websocket.ts";

/** The meaning of each drop reason, by who counts it. docs/reference/drops.md is generated from these tables. */
export const dropTables = {
  "forwarder": forwarderDrops,
  "signaling": signalingDrops,
  "rvs": rvsDrops,
  "signaling and rvs": packetDrops,
  "directory": directoryDrops,
  "signaling and directory": questionDrops,
  "mobility": mobilityDrops,
  "resolver": resolverDrops,
  "websocket": webSocketDrops,
  "every service": busDrops,
} as const;

type Tables = typeof dropTables;

/** The name under which a discarded packet or message is counted. A name that has no meaning above does not compile. */
export type DropReason = { [Who in keyof Tables]: keyof Tables[Who] }[keyof Tables];
