/** STATE_DIR: gives the private server a new port if its own is taken. The supervisor runs this while it is down. */
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { print } from "../console/output.ts";
import { provision } from "./provision.ts";

try {
  provision(new StateDirectory(Deno.args[0]).settings.read()!, "stopped");
} catch (error) {
  print(causeOf(error));
  Deno.exit(1);
}
