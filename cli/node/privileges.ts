import { type ServiceName, serviceNames, services } from "../../shared/runtime/services.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { dirname, ROOT } from "./paths.ts";

/** A service, or the private NATS server. */
export type ProcessName = ServiceName | "bus";

export const GROUP_ID = 65520;
const otherUsers = { bus: 65520, monitor: 65526 };

/** Each process runs as a user of its own. */
export function userOf(name: ProcessName | "monitor"): number {
  return name === "bus" || name === "monitor" ? otherUsers[name] : services[name].uid;
}

const capabilityBits = {
  chown: 0,
  dac_override: 1,
  dac_read_search: 2,
  fowner: 3,
  kill: 5,
  setgid: 6,
  setuid: 7,
  setpcap: 8,
  net_bind_service: 10,
  net_admin: 12,
  net_raw: 13,
  sys_admin: 21,
} as const;
export type Capability = keyof typeof capabilityBits;

export function hasCapability(capability: Capability): boolean {
  const effective = /^CapEff:\s*(\w+)/m.exec(Deno.readTextFileSync("/proc/self/status"))?.[1] ?? "0";
  return (BigInt(`0x${effective}`) >> BigInt(capabilityBits[capability]) & 1n) === 1n;
}

/** False for an ordinary user, and for root in a user namespace that has no other users. */
export function canGiveFiles(): boolean {
  const users = [...serviceNames.map(userOf), ...Object.values(otherUsers)];
  const mapped = (map: string): boolean =>
    Deno.readTextFileSync(map).trim().split("\n").some((line) => {
      const [first, , count] = line.trim().split(/\s+/).map(Number);
      return users.every((uid) => first <= uid && uid < first + count);
    });
  const needed: Capability[] = ["chown", "dac_override", "fowner"];
  return needed.every(hasCapability) && mapped("/proc/self/uid_map") && mapped("/proc/self/gid_map");
}

export function canSwitchUser(): boolean {
  const needed: Capability[] = ["kill", "setgid", "setuid", "setpcap"];
  return needed.every(hasCapability) && canGiveFiles();
}

/** The file's mode gives others these permissions (4 read, 2 write, 1 run or pass). False if it cannot be seen. */
export function othersMay(path: string, permissions: number): boolean {
  try {
    return ((Deno.statSync(path).mode ?? 0) & permissions) === permissions;
  } catch {
    return false;
  }
}

/** As `othersMay`, and they may also pass every directory on the way. */
export function isOpenToAll(path: string, permissions: number): boolean {
  const passable = (path: string): boolean => path === "/" || (othersMay(dirname(path), 1) && passable(dirname(path)));
  return othersMay(path, permissions) && passable(path) && passable(Deno.realPathSync(path));
}

/** Looks among the programs that the Debian package brings, on PATH, and where Debian puts daemons. */
export function findProgram(name: string, debianPackage: string): string {
  const [own, path] = [`${ROOT}/bin`, Deno.env.get("PATH")?.split(":") ?? []];
  for (const directory of [own, ...path, "/usr/local/sbin", "/usr/sbin", "/usr/bin"]) {
    try {
      const { isFile, mode } = Deno.statSync(`${directory}/${name}`);
      if (isFile && (mode ?? 0) & 0o111) return Deno.realPathSync(`${directory}/${name}`);
    } catch {
      // Not in this directory.
    }
  }
  throw new UserError(`${name} is not installed; install it, on Debian with "apt-get install ${debianPackage}"`);
}

/** The words that run a command as that user with only those capabilities, as far as this process can arrange it. */
export function confined(uid: number, capabilities: readonly Capability[]): string[] {
  const list = ["-all", ...capabilities.filter(hasCapability).map((name) => `+${name}`)].join();
  return [
    findProgram("setpriv", "util-linux"),
    "--no-new-privs",
    `--inh-caps=${list}`,
    `--ambient-caps=${list}`,
    ...hasCapability("setpcap") ? [`--bounding-set=${list}`] : [],
    ...canSwitchUser() ? [`--reuid=${uid}`, `--regid=${GROUP_ID}`, "--clear-groups"] : [],
  ];
}

export function requireNetworkPrivileges(): void {
  if (!hasCapability("net_admin") || !hasCapability("net_raw")) {
    const fix = Deno.uid() === 0 ? "give this container both" : "run it as root, with sudo";
    throw new UserError(`the TUN device and raw sockets need CAP_NET_ADMIN and CAP_NET_RAW; ${fix}`);
  }
}
