import { runService } from "../../shared/process/run_service.ts";
import { Mobility } from "./mobility.ts";
import { NetlinkKernel } from "./host/netlink_kernel.ts";
import { systemEdge } from "./host/system_edge.ts";
import { warmUp } from "./warm_up.ts";

await runService("mobility", (context, runtime) => {
  runtime.rehearse(() => warmUp(context));
  return new Mobility(context, new NetlinkKernel(context), systemEdge(context, runtime.stateDirectory));
});
