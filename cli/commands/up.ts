import { type Command, Option } from "commander";
import { resolve } from "node:path";
import { loadSettings } from "../../shared/config/load.ts";
import { curves } from "../../shared/crypto/curves.ts";
import { createLog } from "../../shared/runtime/log.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { JOIN_VARIABLE } from "../network/join_at_start.ts";
import { ALLOCATOR_SETTINGS, denoRun, mainOf, SUPERVISOR } from "../node/deno_command.ts";
import { exec } from "../node/exec.ts";
import { makeConfigurationIfMissing, makeKeyIfMissing } from "../node/first_start.ts";
import { codeToRun, installed } from "../node/installation.ts";
import { invitation } from "../node/invitation.ts";
import { isMissing, keyFilesOf, readKey } from "../node/keys.ts";
import { ROOT, ROOT_VARIABLE } from "../node/paths.ts";
import { findProgram, requireNetworkPrivileges } from "../node/privileges.ts";
import { makeStateDirectory, provision } from "../node/provision.ts";
import { lockState } from "../node/up_lock.ts";

/** A new network namespace starts with it down. */
function requireLoopback(): void {
  if (Deno.networkInterfaces().some(({ address }) => address === "127.0.0.1")) return;
  throw new UserError('the bus needs the loopback interface, which is down; run "ip link set lo up"');
}

async function checkInvitation(text: string): Promise<void> {
  const { parseInvitation } = await import("../network/invitation_text.ts");
  if (parseInvitation(text).forHub) {
    throw new UserError('a hub joins with "hipnet join INVITATION --address ADDRESS"', 2);
  }
}

async function up({ config, join }: NodeOptions & { join?: string }): Promise<void> {
  if (join) await checkInvitation(join);
  const log = createLog("up", () => "info");
  // A mistake in the file is reported whoever asks, but nothing is written for a user who cannot run a node.
  const existing = isMissing(config) ? undefined : loadSettings(config);
  requireNetworkPrivileges();
  makeConfigurationIfMissing(config, log.info);
  const settings = existing ?? loadSettings(config);
  if (!settings.bus.url) findProgram("nats-server", "nats-server");
  requireLoopback();

  const state = new StateDirectory(settings.state_dir);
  makeStateDirectory(state);
  using _lock = await lockState(state);
  // All services wait for this process, and the curve's tables take 50 ms to build for its one multiplication.
  curves.p256.Point.BASE.precompute(1);
  makeKeyIfMissing(settings, log.info);
  const [{ hit }] = [...keyFilesOf(settings).values()].map((file) => readKey(file).identity(2));
  provision(settings, "stopped");

  // The supervisor lives long and needs none of the libraries that this process has loaded.
  const code = { ...codeToRun(), deno: installed.deno };
  const supervisor = [mainOf(code, SUPERVISOR), resolve(config), state.path, hit, invitation(hit, settings)];
  const env = { ...ALLOCATOR_SETTINGS, [ROOT_VARIABLE]: ROOT, ...join && { [JOIN_VARIABLE]: join } };
  exec([...denoRun(code), "--allow-all", ...supervisor], env);
}

export function define(command: Command): void {
  const join = new Option("--join <invitation>", "join a network, unless this host is in it already").env(
    JOIN_VARIABLE,
  );
  command.addOption(join).addOption(configOption()).action(up);
}
