import { dirname, resolve } from "node:path";
import { BusClient } from "../../shared/bus/client.ts";
import { resolveName } from "../../shared/bus/contract/resolver.ts";
import { parseHostName } from "../../shared/config/address.ts";
import { loadSettings } from "../../shared/config/load.ts";
import { suggestion } from "../../shared/config/problems.ts";
import { Settings } from "../../shared/config/settings.ts";
import { readConfigurationText } from "../../shared/config/text_file.ts";
import { type Hit, parseHit } from "../../shared/net/hit.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { isUp } from "../node/up_lock.ts";
import { note } from "../console/output.ts";

/** Longer than signaling goes on retransmitting, so that it is signaling that says what went wrong. */
export const EXCHANGE_WITHIN = 60_000;

export class NotRunning extends UserError {}

export interface RunningNode extends AsyncDisposable {
  readonly bus: BusClient;
  readonly settings: Settings;
}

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

/** Throws `NotRunning`, or another UserError if the node runs but is out of reach. */
export async function connectBus(settings: Settings, role: "cli" | "monitor" = "cli"): Promise<BusClient> {
  const state = new StateDirectory(settings.state_dir);
  const stopped = new NotRunning(`no node is running in ${state.path}; start it with "hipnet up"`);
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

/** The HIT that a PEER argument means. */
export function hitOfPeer({ peers }: Settings, peer: string): Hit {
  const hit = parseHit(peer) ?? peers.find(({ name }) => name.toLowerCase() === peer.toLowerCase())?.hit;
  if (hit) return hit;
  const hint = suggestion(peer, peers.map(({ name }) => name)) || '; "hipnet add" lists a peer';
  throw new UserError(`${JSON.stringify(peer)} is not a HIT or the name of a peer${hint}`, 2);
}

/** As `hitOfPeer`, but a domain name is looked up by the node's resolver. */
export async function findPeer({ bus, settings }: RunningNode, peer: string): Promise<Hit> {
  if (!peer.includes(".") || !parseHostName(peer)) return hitOfPeer(settings, peer);
  const { hosts } = await bus.ask(resolveName, { name: peer }, EXCHANGE_WITHIN);
  if (hosts.length === 0) throw new UserError(`${peer} has no HIP record; "hipnet resolve ${peer}" shows what it has`);
  return hosts[0].hit;
}
