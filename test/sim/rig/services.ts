import { Signaling } from "../../../services/signaling/signaling.ts";
import type { ServiceName } from "../../../shared/bus/declare.ts";
import { startDirectory } from "./directory.ts";
import { edgeMeans, forwarderAtEdge } from "./edge.ts";
import { startForwarder } from "./forwarder.ts";
import { startMobility } from "./mobility.ts";
import type { StartService } from "./process.ts";
import { startResolver } from "./resolver.ts";
import { startRvs } from "./rvs.ts";

/** How each service's real logic starts in the simulator. */
export const services: Partial<Record<ServiceName, StartService>> = {
  forwarder: (context, node) => startForwarder(forwarderAtEdge(context, node), node.host),
  signaling: (context, node) =>
    new Signaling(context, {
      identities: node.identities,
      networks: { store: node.networks, wallClock: node.wallClock },
      logSecret: (...secret) => void node.secrets.push(secret),
    }),
  mobility: (context, node) => startMobility(context, node.host, edgeMeans(context, node)),
  resolver: startResolver,
  rvs: startRvs,
  directory: startDirectory,
};
