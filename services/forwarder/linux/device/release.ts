import { StateDirectory } from "../../../../shared/process/state_directory.ts";
import type { Log } from "../../../../shared/runtime/context.ts";
import { splitRouted } from "./leftovers.ts";
import { meetAll, routingNeeds, tableAndSysctlNeeds } from "./needs.ts";
import { Nftables } from "./nftables.ts";
import { RouteTable } from "./routing.ts";
import { Rtnetlink } from "./rtnetlink.ts";
import { BorrowedSysctls } from "./sysctls.ts";

/** The kernel sends this host's traffic to an exit, whether or not a node runs to carry it. */
export function exitHolds(): boolean {
  return new Rtnetlink().rules().some(({ isOwn, table }) => isOwn && table === RouteTable.EXIT);
}

/** For a node that has crashed and is not to run again: undoes what it set for subnets, its exit and its offers. */
export function releaseRouting(stateDirectory: string, log: Pick<Log, "warn">): void {
  const kernel = new Rtnetlink();
  const { routed } = splitRouted({ routes: kernel.routes(), rules: kernel.rules() });
  meetAll(routingNeeds({ routes: [], rules: [] }, routed, kernel));
  const sysctls = new BorrowedSysctls(new StateDirectory(stateDirectory), log);
  sysctls.yieldToOthers();
  meetAll(tableAndSysctlNeeds({ tables: [], borrowed: {} }, new Nftables(), sysctls));
}
