import type { Command } from "commander";
import { resolve } from "node:path";
import { loadSettings } from "../../shared/config/load.ts";
import { createLog } from "../../shared/runtime/log.ts";
import { StateDirectory } from "../../shared/runtime/state_directory.ts";
import { configOption, type NodeOptions } from "../config_option.ts";
import { makeConfigurationIfMissing, makeKeyIfMissing } from "../node/first_start.ts";
import { invitation } from "../node/invitation.ts";
import { checkKeys, readKey } from "../node/keys.ts";
import { findProgram, requireNetworkPrivileges } from "../node/privileges.ts";
import { makeStateDirectory, provision } from "../node/provision.ts";
import { Supervisor } from "../node/supervisor.ts";
import { lockState } from "../node/up_lock.ts";
import { print } from "../output.ts";
import { existsSync } from "node:fs";

export function define(command: Command): void {
  command.addOption(configOption()).action(async ({ config }: NodeOptions) => {
    const log = createLog("up", () => "info");
    if (existsSync(config)) loadSettings(config);
    requireNetworkPrivileges();
    makeConfigurationIfMissing(config, log.info);
    const settings = loadSettings(config);
    if (!settings.bus.url) findProgram("nats-server", "nats-server");
    const state = new StateDirectory(settings.state_dir);
    makeStateDirectory(state);
    using _lock = await lockState(state);
    makeKeyIfMissing(settings, log.info);
    const { hit } = readKey(settings.key).identity(2);
    checkKeys(settings);
    provision(settings, "stopped");
    await new Supervisor(resolve(config), settings).run(() => {
      print(`To let another host reach this one, run there:\n  ${invitation(hit, settings)}`);
      log.info("hipnet ready", { hit });
    });
  });
}
