import { runService } from "../../shared/runtime/run_service.ts";
import { Mobility } from "./mobility.ts";
import { NetlinkKernel } from "./netlink_kernel.ts";

await runService("mobility", (context) => new Mobility(context, new NetlinkKernel()));
