import type { Command } from "commander";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { print } from "../console/output.ts";
import { Network } from "../sandbox/network.ts";
import { sandboxObstacle } from "../sandbox/obstacle.ts";
import { tour } from "../sandbox/tour.ts";

const INTERRUPTED = 130;

export function define(command: Command): void {
  command.addHelpText(
    "after",
    "\nMakes a network of three hosts, and moves a checksummed 100 MB over one TCP connection while the sender\n" +
      "changes its address and loses a link. It needs root, and leaves this machine's network as it is.",
  ).action(async () => {
    const obstacle = sandboxObstacle();
    if (obstacle) throw new UserError(`the demo ${obstacle.lack}; ${obstacle.fix}`);

    const network = new Network();
    let interrupted = false;
    for (const signal of ["SIGINT", "SIGTERM"] as const) {
      Deno.addSignalListener(signal, async () => {
        interrupted = true;
        await network[Symbol.asyncDispose]();
        Deno.exit(INTERRUPTED);
      });
    }
    try {
      await tour(network);
    } catch (error) {
      if (interrupted) return;
      console.error(network.logs(20));
      throw new UserError(`the demo failed: ${causeOf(error).replaceAll("\n", " ")}`);
    } finally {
      await network[Symbol.asyncDispose]();
    }
    print("\nThe hosts, their keys and their network are gone again.");
  });
}
