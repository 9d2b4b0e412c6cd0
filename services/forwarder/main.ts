import { runService } from "../../shared/process/run_service.ts";
import { Forwarder } from "./control/forwarder.ts";
import { linuxMachine } from "./linux/linux_machine.ts";
import { awaitPredecessor } from "./linux/predecessor.ts";

await runService("forwarder", async (context, host) => {
  await awaitPredecessor(host.stateDirectory);
  return new Forwarder(context, linuxMachine(context, host.stateDirectory));
});
