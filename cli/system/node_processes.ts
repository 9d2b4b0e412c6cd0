/** Finds the processes of a node by their command lines, which works for those of every release. */
import { readIfPossible } from "../../shared/dns/host_files.ts";
import type { StateDirectory } from "../../shared/process/state_directory.ts";
import { pathsIn } from "../node/paths.ts";

export interface NodeProcess {
  readonly pid: number;
  /** A service's name, "bus", "up", or "on_demand" for what waits to run a service. */
  readonly name: string;
  /** The systemd service in whose control group it is. */
  readonly unit?: string;
  /** The ID of its Docker container, if its state directory is another than the one of that name here. */
  readonly container?: string;
}

function isSameFile(a: string, b: string): boolean {
  try {
    const [first, second] = [Deno.statSync(a), Deno.statSync(b)];
    return first.dev === second.dev && first.ino === second.ino;
  } catch {
    return false;
  }
}

function nameOf([program, ...args]: string[], state: StateDirectory): string | undefined {
  if (program.endsWith("/nats-server")) return args.includes(state.serverConfiguration) ? "bus" : undefined;
  if (!program.endsWith("/deno") || !args.includes(state.path)) return undefined;
  return args.map((word) => /\/(?:cli\/node\/(up|on_demand)_|services\/(\w+)\/)main\.(?:ts|mjs)$/.exec(word))
    .map((match) => match?.[1] ?? match?.[2]).find(Boolean);
}

/** Those that use this state directory, and those in containers on this host's network that use one of its name. */
export function nodeProcesses(state: StateDirectory): NodeProcess[] {
  return pathsIn("/proc").filter((path) => /^\/proc\/\d+$/.test(path)).flatMap((proc): NodeProcess[] => {
    const name = nameOf((readIfPossible(`${proc}/cmdline`) ?? "").split("\0"), state);
    if (!name) return [];
    const [pid, groups] = [Number(proc.slice("/proc/".length)), readIfPossible(`${proc}/cgroup`) ?? ""];
    if (isSameFile(`${proc}/root${state.path}`, state.path)) {
      return [{ pid, name, unit: /:\/system\.slice\/(?:.*\/)?([^/\n]+\.service)$/m.exec(groups)?.[1] }];
    }
    const container = /docker[/-]([0-9a-f]{64})/.exec(groups)?.[1];
    return container && isSameFile(`${proc}/ns/net`, "/proc/self/ns/net") ? [{ pid, name, container }] : [];
  });
}
