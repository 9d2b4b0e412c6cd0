import { Argument, type Command } from "commander";
import { resolve } from "node:path";
import { serviceNames, services } from "../../shared/runtime/services.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { denoRun } from "../node/deno_command.ts";
import { installed } from "../node/installation.ts";
import { registerBeside } from "../resolved/beside.ts";
import { exec } from "../node/exec.ts";
import { launchOf } from "../node/launch.ts";
import { ROOT } from "../node/paths.ts";
import { canGiveFiles, type ProcessName, requireNetworkPrivileges } from "../node/privileges.ts";
import { isProvisioned, provision, storeSettings } from "../node/provision.ts";
import { isUp } from "../node/up_lock.ts";
import { note } from "../console/output.ts";
import { currentSettings } from "../client/running_node.ts";

interface ServiceOptions extends NodeOptions {
  readonly healthFile?: string;
  readonly onDemand?: true;
}

export function define(command: Command): void {
  command
    .addArgument(
      new Argument("<name>", 'the service; "bus" is the private NATS server').choices([...serviceNames, "bus"]),
    )
    .option("--health-file <file>", "touch this file every two seconds while the service is ready and on the bus")
    .option("--on-demand", "run it only while the settings in force call for it, and otherwise wait")
    .addOption(configOption())
    .action(async (name: ProcessName, { config, healthFile, onDemand }: ServiceOptions) => {
      const settings = currentSettings(config);
      if (onDemand && name !== "bus") {
        const health = healthFile ? ["--health-file", healthFile] : [];
        const service = [`${ROOT}/cli/hipnet`, "service", name, "-c", config, ...health];
        const main = [`${ROOT}/cli/node/on_demand_main.ts`, settings.state_dir, name, healthFile ?? ""];
        exec([...denoRun(installed), "--allow-all", ...main, ...service]);
      }
      const traits = name === "bus" ? undefined : services[name];
      if (traits?.ownsDevice) requireNetworkPrivileges();
      const supervised = isUp(new StateDirectory(settings.state_dir));
      // The permissions in the server's configuration may be those of an earlier release.
      const renew = name === "bus" && canGiveFiles() && !supervised;
      if (!isProvisioned(name, settings) || renew) provision(settings, "may be running");
      else if (canGiveFiles() && !supervised) storeSettings(settings);
      if (traits?.keys) (await import("../node/first_start.ts")).makeKeyIfMissing(settings, note);
      const { confinement, command, env, warning } = launchOf(name, settings, {
        configuration: resolve(config),
        healthFile: healthFile && resolve(healthFile),
      });
      if (warning) note(warning);
      if (name === "resolver" && !supervised) registerBeside(settings, denoRun(installed));
      exec([...confinement, "--", ...command], env);
    });
}
