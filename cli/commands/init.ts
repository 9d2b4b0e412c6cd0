import type { Command } from "commander";
import { loadSettings } from "../../shared/config/load.ts";
import { StateDirectory } from "../../shared/runtime/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../config_option.ts";
import { makeConfigurationIfMissing, makeKeyIfMissing } from "../node/first_start.ts";
import { invitation } from "../node/invitation.ts";
import { checkKeys, readKey } from "../node/keys.ts";
import { provision, serverUsers } from "../node/provision.ts";
import { isUp } from "../node/up_lock.ts";
import { note, print } from "../output.ts";

export function define(command: Command): void {
  command
    .option("--nats-users", "print the node's entries for the authorization.users of an external NATS server")
    .addOption(configOption())
    .action(({ config, natsUsers }: NodeOptions & { natsUsers?: true }) => {
      makeConfigurationIfMissing(config, note);
      const settings = loadSettings(config);
      const state = new StateDirectory(settings.state_dir);
      if (isUp(state) && JSON.stringify(state.settings.read()) !== JSON.stringify(settings)) {
        throw new UserError(`a node is running in ${state.path} with other settings; stop it first`);
      }
      makeKeyIfMissing(settings, note);
      const { hit } = readKey(settings.key).identity(2);
      checkKeys(settings);
      const credentials = provision(settings, "may be running");
      print(
        natsUsers ? serverUsers(credentials).map((user) => JSON.stringify(user)).join("\n") : invitation(hit, settings),
      );
    });
}
