import { dirname } from "node:path";
import * as directory from "../../shared/bus/contract/directory.ts";
import { formatKeyPem } from "../../shared/crypto/pem.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode, EXCHANGE_WITHIN } from "../client/running_node.ts";
import type { NodeOptions } from "../console/config_option.ts";
import { note, print } from "../console/output.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { isAtHand, isMissing, readKey } from "../node/keys.ts";
import { canGiveFiles } from "../node/privileges.ts";
import { setInTable } from "../node/toml_edit.ts";
import { nameOfHost, parseHubAddresses } from "./arguments.ts";
import { type Backup, formatBackup, parseBackup } from "./backup_file.ts";
import { type NetworkOptions, networksOf, ownNetwork } from "./chosen_network.ts";
import { hubWebSocket } from "./hub_web_socket.ts";
import { becomeHub, describeSelf, joinWith } from "./joining.ts";

function read(path: string): Uint8Array {
  try {
    return Deno.readFileSync(path);
  } catch (error) {
    throw new UserError(`cannot read ${path}: ${causeOf(error)}`, 2);
  }
}

export async function backUp(path: string, options: NetworkOptions): Promise<void> {
  await using node = await connectToNode(options.config);
  const { network, name } = await ownNetwork(node, options.network);
  if (!isMissing(path)) {
    const isEarlierBackup = new TextDecoder().decode(read(path).subarray(0, 200)).includes(`"network":"${network}"`);
    if (!isEarlierBackup) throw new UserError(`${path} exists, and is no backup of ${name}; name another file`, 2);
  }
  const { key, state_dir } = node.settings;
  const { file } = await node.bus.ask(directory.backUp, { network }, EXCHANGE_WITHIN);
  const copy = `${new StateDirectory(state_dir).of("directory")}/${file}`;
  const database = read(copy);
  Deno.removeSync(copy);
  replaceFile(
    path,
    formatBackup({ network, name, key: isAtHand(key) ? formatKeyPem(readKey(key)) : undefined, database }),
  );
  if (!isAtHand(key)) note(`${key} is out of reach here, so the backup lacks it; keep a copy of that too`);
  print(`Wrote ${path}. Whoever has it can admit hosts to ${name}, so keep it as you would a key.`);
}

/** The key that was in use stays in its file. */
async function adoptKey({ name, key }: Backup, config: string, present: string): Promise<void> {
  if (!key || (isAtHand(present) && formatKeyPem(readKey(present)) === key)) return;
  const path = `${dirname(present)}/${name}-hub-${Date.now()}.pem`;
  replaceFile(path, key);
  await editConfiguration(config, (text) => setInTable(text, undefined, "key", path));
  note(`this host now has the old hub's key, in ${path}, so that members find it`);
}

export async function restore(path: string, { config, address }: NodeOptions & { address?: string[] }): Promise<void> {
  const backup = parseBackup(read(path), path);
  const addresses = address && parseHubAddresses(address);
  await using node = await connectToNode(config);
  const { peers, key, state_dir } = node.settings;
  const isKnownByItsKey = peers.length > 0 || (await networksOf(node)).length > 0;
  if (!isKnownByItsKey) await adoptKey(backup, config, key);
  const hub = hubWebSocket(node.settings, config, addresses ?? []);
  await becomeHub(node, config, hub.listen);

  const [shelf, file] = [new StateDirectory(state_dir).of("directory"), "given.backup"];
  replaceFile(`${shelf}/${file}`, backup.database, { owner: canGiveFiles() ? Deno.statSync(shelf) : undefined });
  const invitation = await node.bus.ask(
    directory.restore,
    { file, addresses: addresses && hub.addresses },
    EXCHANGE_WITHIN,
  );
  const view = await joinWith(node, invitation, nameOfHost(), invitation.addresses);
  print(`This host is the authority of ${view.name}, as ${describeSelf(view)}, at ${invitation.addresses.join(", ")}.`);
}
