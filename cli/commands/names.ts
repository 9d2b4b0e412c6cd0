import { Argument, type Command } from "commander";
import { resolve } from "node:path";
import { currentSettings } from "../client/running_node.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { note } from "../console/output.ts";
import { addNameLines, turnNamesOff, turnNamesOn } from "../system/names.ts";
import { requireRoot } from "../system/programs.ts";

export function define(command: Command): void {
  command
    .addArgument(
      new Argument("<state>", "add hipnet's lines to /etc/resolv.conf, or take them out").choices(["on", "off"]),
    )
    .option("--once", "do not add the lines again when another program has written the file anew")
    .addOption(configOption())
    .action((state: "on" | "off", { config, once }: NodeOptions & { once?: true }) => {
      requireRoot("change /etc/resolv.conf");
      if (state === "off") {
        if (!turnNamesOff()) note("/etc/resolv.conf has no lines of hipnet's");
      } else if (once) addNameLines(currentSettings(config));
      else turnNamesOn(currentSettings(config), resolve(config));
    });
}
