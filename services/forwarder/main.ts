import { runService } from "../../shared/runtime/run_service.ts";
import { warmUp } from "./control/warm_up.ts";
import { Forwarder } from "./forwarder.ts";
import { linuxMachine } from "./linux/linux_machine.ts";

await runService("forwarder", (context, host) => {
  const machine = linuxMachine(context);
  host.rehearse(() => warmUp(context, machine));
  return new Forwarder(context, machine);
});
