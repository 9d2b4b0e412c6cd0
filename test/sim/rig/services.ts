import type { ServiceName } from "../../../shared/bus/declare.ts";
import type { StartService } from "./process.ts";
import { startResolver } from "./resolver.ts";
import { startRvs } from "./rvs.ts";

/** How each service's real logic starts in the simulator. */
export const services: Partial<Record<ServiceName, StartService>> = {
  resolver: startResolver,
  rvs: startRvs,
};
