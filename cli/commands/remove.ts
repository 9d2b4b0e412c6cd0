import type { Command } from "commander";
import type { SettingPath } from "../../shared/config/outline.ts";
import { suggestion } from "../../shared/config/problems.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { describeChanges } from "../node/changes.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { removeElement } from "../node/toml_edit.ts";
import { note, print } from "../console/output.ts";
import { listedPeer } from "../client/running_node.ts";

function pathsTo(value: string | undefined, list: readonly string[], path: SettingPath): SettingPath[] {
  return list.flatMap((item, i) => item === value ? [[...path, i]] : []);
}

function withoutPeer(text: string, settings: Settings, peer: string): string {
  const { peers, access, rendezvous } = settings;
  const hit = listedPeer(settings, peer)?.hit ?? parseHit(peer);
  if (!hit) {
    const hint = suggestion(peer, peers.map(({ name }) => name)) || '; a member is removed with "hipnet revoke"';
    throw new UserError(`${JSON.stringify(peer)} is not a HIT or the name of a listed peer${hint}`, 2);
  }
  const name = peers.find((listed) => listed.hit === hit)?.name;
  const mentions = [
    ...peers.flatMap(({ via }, i) => pathsTo(name, via, ["peers", i, "via"])),
    ...pathsTo(name, rendezvous.register_with, ["rendezvous", "register_with"]),
    ...pathsTo(hit, access.allow, ["access", "allow"]),
  ];
  const entries = pathsTo(hit, peers.map(({ hit }) => hit), ["peers"]);
  if (entries.length + mentions.length === 0) throw new UserError(`${peer} is not listed`, 2);
  if (access.allow.includes("any")) note(`access.allow is "any", so ${peer} may still connect`);
  if ([hit, name?.toLowerCase()].includes(settings.routing.exit?.toLowerCase() ?? "")) {
    note(`${peer} is this host's exit, so there is no internet until "hipnet exit off" or another exit`);
  }
  // From the back, so that the indices of the rest stay true.
  return [...entries, ...mentions].reduceRight(removeElement, text);
}

async function remove(peer: string, { config }: NodeOptions): Promise<void> {
  const { before, after } = await editConfiguration(config, (text, settings) => withoutPeer(text, settings, peer));
  print(describeChanges(before, after).join("\n"));
}

export function define(command: Command): void {
  command.argument("<peer>", "its name or HIT").addOption(configOption()).action(remove);
}
