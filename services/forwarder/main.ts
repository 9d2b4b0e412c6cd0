import { runService } from "../../shared/runtime/run_service.ts";
import { Forwarder } from "./forwarder.ts";
import { linuxMachine } from "./linux/linux_machine.ts";

await runService("forwarder", (context) => new Forwarder(context, linuxMachine(context)));
