import type { ServiceName } from "../../../shared/bus/declare.ts";
import type { StartService } from "./process.ts";
import { startResolver } from "./resolver.ts";

/** How each service's real logic starts in the simulator. */
export const services: Partial<Record<ServiceName, StartService>> = {
  resolver: (context) => startResolver(context),
};
