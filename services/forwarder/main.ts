import { runService } from "../../shared/process/run_service.ts";
import { Forwarder } from "./control/forwarder.ts";
import { throughNat64 } from "./control/nat64_bus.ts";
import { runErrands } from "./linux/edge/errands.ts";
import { linuxMachine } from "./linux/linux_machine.ts";
import { awaitPredecessor } from "./linux/predecessor.ts";
import { warmUp } from "./warm_up.ts";

await runService("forwarder", async (context, host) => {
  await awaitPredecessor(host.stateDirectory);
  runErrands(context);
  host.rehearse(() => warmUp(context));
  return new Forwarder(throughNat64(context), linuxMachine(context, host.stateDirectory));
});
