import { runService } from "../../shared/process/run_service.ts";
import { Mobility } from "./mobility.ts";
import { NetlinkKernel } from "./host/netlink_kernel.ts";
import { systemEdge } from "./host/system_edge.ts";

await runService(
  "mobility",
  (context, { stateDirectory }) =>
    new Mobility(context, new NetlinkKernel(context), systemEdge(context, stateDirectory)),
);
