import { runService } from "../../shared/process/run_service.ts";
import { Mobility } from "./mobility.ts";
import { NetlinkKernel } from "./host/netlink_kernel.ts";

await runService("mobility", (context) => new Mobility(context, new NetlinkKernel(context)));
