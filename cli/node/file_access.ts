import { privateView, TUN_DEVICE } from "./private_view.ts";
import {
  canGiveFiles,
  canSwitchUser,
  type Capability,
  GROUP_ID,
  hasCapability,
  isOpenToAll,
  othersMay,
  type ProcessName,
  userOf,
} from "./privileges.ts";
import { exists } from "./paths.ts";

const GROUP_READ_WRITE = 0o060;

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
  const closed = paths.filter((path) => !isOpenToAll(path, 1));
  if (!canSwitchUser()) {
    const needsNothing = !readsAnything && closed.length === 0 && isOpenToAll(Deno.execPath(), 4);
    return {
      view: [],
      // Root needs a capability for the files that it has given away.
      capabilities: canGiveFiles() ? ["dac_override"] : needsNothing ? [] : [toRead],
      warning: Deno.uid() === 0 && !readsAnything
        ? `${name} cannot be given a user of its own here, so it runs as root and could read the host key`
        : undefined,
    };
  }
  if (readsAnything) return { view: [], capabilities: [toRead] };

  const needsTun = tun && exists(TUN_DEVICE) && !mayOpenTun();
  const showable = !closedCode && closed.every((path) => othersMay(path, 1));
  if (showable && (closed.length > 0 || needsTun)) {
    const view = privateView(closed, needsTun ? userOf(name) : undefined);
    if (view) return { view, capabilities: [] };
  }
  const closedTun = needsTun && !shareTun();
  const fixes = [
    ...closedCode ? [`make /var/cache/hipnet writable, or move ${closedCode} where all users can read it`] : [],
    ...closed.map((path) => `let all users reach ${path}`),
    ...closedTun ? [`run "chmod 666 ${TUN_DEVICE}"`] : [],
  ];
  if (fixes.length === 0) return { view: [], capabilities: [] };
  return {
    view: [],
    capabilities: [closedTun ? "dac_override" : toRead],
    warning: `${name} is let past file permissions, and so could read the host key; ${fixes.join(", and ")}`,
  };
}

function mayOpenTun(): boolean {
  const { gid, mode } = Deno.statSync(TUN_DEVICE);
  return gid === GROUP_ID ? (mode! & GROUP_READ_WRITE) === GROUP_READ_WRITE : isOpenToAll(TUN_DEVICE, 6);
}

/**
 * Gives the device to hipnet's group, unless another group would lose it. That grants little: most systems open it to
 * all, since making an interface takes CAP_NET_ADMIN besides.
 */
function shareTun(): boolean {
  const { mode } = Deno.statSync(TUN_DEVICE);
  if (mode! & GROUP_READ_WRITE) return false;
  try {
    Deno.chownSync(TUN_DEVICE, null, GROUP_ID);
    Deno.chmodSync(TUN_DEVICE, mode! & 0o777 | GROUP_READ_WRITE);
    return true;
  } catch {
    return false;
  }
}
