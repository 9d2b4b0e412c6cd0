import { Argument, type Command } from "commander";
import { resolve } from "node:path";
import { serviceNames } from "../../shared/bus/declare.ts";
import { configOption, type NodeOptions } from "../config_option.ts";
import { exec } from "../node/exec.ts";
import { launchOf } from "../node/launch.ts";
import { type ProcessName, requireNetworkPrivileges } from "../node/privileges.ts";
import { isProvisioned, provision } from "../node/provision.ts";
import { note } from "../output.ts";
import { currentSettings } from "../running_node.ts";

export function define(command: Command): void {
  command
    .addArgument(
      new Argument("<name>", 'the service; "bus" is the private NATS server').choices([...serviceNames, "bus"]),
    )
    .addOption(configOption())
    .action(async (name: ProcessName, { config }: NodeOptions) => {
      const settings = currentSettings(config);
      if (name === "forwarder") requireNetworkPrivileges();
      if (!isProvisioned(name, settings)) provision(settings, "may be running");
      if (name === "signaling") (await import("../node/first_start.ts")).makeKeyIfMissing(settings, note);
      const { confinement, command, env } = launchOf(name, settings, resolve(config));
      exec([...confinement, "--", ...command], env);
    });
}
