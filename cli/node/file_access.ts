import { privateView, TUN_DEVICE } from "./private_view.ts";
import {
  canGiveFiles,
  canSwitchUser,
  type Capability,
  hasCapability,
  isOpenToAll,
  othersMay,
  type ProcessName,
  userOf,
} from "./privileges.ts";
import { exists } from "./paths.ts";

export interface FileNeeds {
  /** The directories that the process passes through, and the programs that it runs. */
  readonly paths: string[];
  /** It reads host keys, which are root's. */
  readonly readsAnything?: boolean;
  /** Its code, if that is closed to its user and could not be copied. */
  readonly closedCode?: string;
  readonly tun?: boolean;
}

export interface FileAccessPlan {
  /** The words that go before `setpriv`, if the process needs a private view of the files. */
  readonly view: string[];
  readonly capabilities: Capability[];
  /** Set if the process can read the host key although it has no need to. It says why, and what to do. */
  readonly warning?: string;
}

/**
 * How a process gets to its files. A capability that lets it past file permissions would also open the host key and
 * every credential to it, so that is only for the service that reads the keys, and otherwise the last resort.
 */
export function planFileAccess(
  name: ProcessName,
  { paths, readsAnything, closedCode, tun }: FileNeeds,
): FileAccessPlan {
  const toRead: Capability = hasCapability("dac_read_search") ? "dac_read_search" : "dac_override";
  if (!canSwitchUser()) return planForSameUser(name, toRead);
  if (readsAnything) return { view: [], capabilities: [toRead] };

  const closed = paths.filter((path) => !isOpenToAll(path, 1));
  const closedTun = tun && exists(TUN_DEVICE) && !isOpenToAll(TUN_DEVICE, 6);
  if (closed.length === 0 && !closedTun && !closedCode) return { view: [], capabilities: [] };
  const showable = !closedCode && closed.every((path) => othersMay(path, 1));
  const view = showable && privateView(closed, closedTun ? userOf(name) : undefined);
  if (view) return { view, capabilities: [] };

  const fixes = [
    ...closedCode ? [`make /var/cache/hipnet writable, or move ${closedCode} where all users can read it`] : [],
    ...closed.map((path) => `let all users reach ${path}`),
    ...closedTun ? [`run "chmod 666 ${TUN_DEVICE}"`] : [],
  ];
  return {
    view: [],
    capabilities: [closedTun ? "dac_override" : toRead],
    warning: `${name} is let past file permissions, and so could read the host key; ${fixes.join(", and ")}`,
  };
}

/** A process that stays the user who started it. Root needs a capability for the files that it has given away. */
function planForSameUser(name: ProcessName, toRead: Capability): FileAccessPlan {
  if (Deno.uid() !== 0) return { view: [], capabilities: [] };
  return {
    view: [],
    capabilities: [canGiveFiles() ? "dac_override" : toRead],
    warning: `${name} cannot be given a user of its own here, so it runs as root and could read the host key`,
  };
}
