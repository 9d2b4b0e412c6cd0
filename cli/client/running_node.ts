import { dirname, resolve } from "node:path";
import { BusClient } from "../../shared/bus/client.ts";
import { loadSettings } from "../../shared/config/load.ts";
import type { PeerSettings } from "../../shared/config/sections/peers.ts";
import { Settings } from "../../shared/config/settings.ts";
import { readConfigurationText } from "../../shared/config/text_file.ts";
import { withoutInternalDomain } from "../../shared/dns/directory.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { isUp } from "../node/up_lock.ts";
import { note } from "../console/output.ts";

/** Longer than signaling goes on retransmitting, so that it is signaling that says what went wrong. */
export const EXCHANGE_WITHIN = 60_000;

export class NotRunning extends UserError {}

export interface NodeAccess {
  readonly bus: BusClient;
  readonly settings: Settings;
}

export type RunningNode = NodeAccess & AsyncDisposable;

/** The file's settings or, while a mistake in it keeps them from being applied, those that are in force. */
export function currentSettings(file: string): Settings {
  try {
    return loadSettings(file);
  } catch (error) {
    const written = /^\s*state_dir\s*=\s*(["'])(.*?)\1/m.exec(readConfigurationText(file))?.[2];
    const state = new StateDirectory(resolve(dirname(file), written ?? Settings.shape.state_dir.parse(undefined)));
    let stored: Settings | undefined;
    try {
      stored = state.settings.read();
    } catch {
      // The mistake in the file is the first thing to put right.
    }
    if (!stored) throw error;
    note(`${causeOf(error)} (using the last good settings)`);
    return stored;
  }
}

/** What the node was last given, which the file may have left behind. */
export function settingsInForce(written: Settings): Settings {
  return new StateDirectory(written.state_dir).settings.read() ?? written;
}

/** Throws `NotRunning`, or another UserError if the node runs but is out of reach. */
export async function connectBus(settings: Settings, role: "cli" | "monitor" = "cli"): Promise<BusClient> {
  const state = new StateDirectory(settings.state_dir);
  const stopped = new NotRunning(
    `no node is running in ${state.path}; start it with "hipnet up", or its service with "systemctl start hipnet"`,
  );
  const credential = state.credential(role).read();
  if (!credential) throw stopped;
  try {
    return await BusClient.connect(credential, role);
  } catch (error) {
    const where = `the node's bus at ${credential.servers.join(", ")} (${causeOf(error)})`;
    if (isUp(state)) throw new UserError(`cannot reach ${where}; is the node in another network namespace?`);
    throw settings.bus.url ? new NotRunning(`cannot reach ${where}`) : stopped;
  }
}

/** Use it as `await using node = await connectToNode(options.config)`. */
export async function connectToNode(file: string, role: "cli" | "monitor" = "cli"): Promise<RunningNode> {
  const settings = currentSettings(file);
  const bus = await connectBus(settings, role);
  return { bus, settings, [Symbol.asyncDispose]: () => bus[Symbol.asyncDispose]() };
}

/** The entry under `[[peers]]` with this HIT or name, which may end in .hip.internal. */
export function listedPeer({ peers }: Settings, peer: string): PeerSettings | undefined {
  const [hit, label] = [parseHit(peer), withoutInternalDomain(peer).toLowerCase()];
  return peers.find((listed) => hit ? listed.hit === hit : listed.name.toLowerCase() === label);
}
