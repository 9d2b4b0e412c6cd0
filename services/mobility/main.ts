import { runService } from "../../shared/process/run_service.ts";
import { Mobility } from "./mobility.ts";
import { NetlinkKernel } from "./host/netlink_kernel.ts";
import { warmUp } from "./warm_up.ts";

await runService("mobility", (context) => {
  warmUp(context);
  return new Mobility(context, new NetlinkKernel());
});
