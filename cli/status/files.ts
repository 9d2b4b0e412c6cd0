/** What is amiss with a node's files. Each problem reads "cause; fix". */
import type { Settings } from "../../shared/config/settings.ts";
import { shellWord } from "../../shared/runtime/shell_word.ts";
import { changedKeys } from "../node/changes.ts";
import { keyFilesOf } from "../node/keys.ts";
import { othersMay } from "../node/privileges.ts";

const READ = { group: 0o040, others: 0o004 };

export function unreloaded(written: Settings, inForce: Settings): string[] {
  const changed = changedKeys(inForce, written);
  if (changed.length === 0) return [];
  const fix = changed.includes("bus") ? "restart the node" : 'run "hipnet reload"';
  return [`the running node does not have the file's ${changed.join(", ")} as edited since; ${fix}`];
}

export function exposedKeys(settings: Settings): string[] {
  return [...keyFilesOf(settings).values()]
    .filter((path) => othersMay(path, READ.others) || othersMay(path, READ.group))
    .map((path) => `other users can read the key ${path}, and so pose as this host; run: chmod 600 ${shellWord(path)}`);
}
