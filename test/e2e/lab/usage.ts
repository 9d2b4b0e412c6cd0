import type { Host } from "../../../cli/sandbox/host.ts";
import type { HipNode } from "../../../cli/sandbox/node.ts";

/** The unit of the CPU times in /proc, which is fixed for programs whatever the kernel's own tick. */
const TICKS_PER_SECOND = 100;

export interface Usage {
  pid: number;
  command: string;
  cpuSeconds: number;
  /** Proportional set size: shared pages are divided among the processes that map them. */
  pssBytes: number;
  descriptors: number;
}

/** From the `stat` file of a process or thread, whose directory in /proc is given. The numbers are those of proc(5). */
export function taskStat(task: string): { session: number; cpuSeconds: number; niceness: number } {
  const afterName = Deno.readTextFileSync(`${task}/stat`).split(") ").at(-1)!.split(" ");
  const field = (number: number) => Number(afterName[number - 3]);
  return { session: field(6), cpuSeconds: (field(14) + field(15)) / TICKS_PER_SECOND, niceness: field(19) };
}

export function processUsage(pid: number): Usage {
  const read = (file: string) => Deno.readTextFileSync(`/proc/${pid}/${file}`);
  return {
    pid,
    command: read("cmdline").replaceAll("\0", " ").trim(),
    cpuSeconds: taskStat(`/proc/${pid}`).cpuSeconds,
    pssBytes: 1024 * Number(read("smaps_rollup").match(/^Pss: +(\d+)/m)![1]),
    descriptors: [...Deno.readDirSync(`/proc/${pid}/fd`)].length,
  };
}

/** Every live process on a host, whoever started it, but for the one that holds its namespaces. */
export function hostUsage(host: Host): Usage[] {
  const namespace = (pid: number) => Deno.readLinkSync(`/proc/${pid}/ns/net`);
  const own = namespace(host.pid);
  return [...Deno.readDirSync("/proc")].map(({ name }) => Number(name)).flatMap((pid) => {
    try {
      return pid > 0 && pid !== host.pid && namespace(pid) === own ? [processUsage(pid)] : [];
    } catch {
      return []; // It has ended meanwhile.
    }
  });
}

/** The process of one service, or of "nats-server", of the node on a host. */
export function serviceProcess(host: Host, name: string, among = hostUsage(host)): Usage | undefined {
  const pattern = name === "nats-server" ? /^\S*nats-server / : new RegExp(`service ${name}\\b|services/${name}/`);
  return among.find(({ command }) => pattern.test(command));
}

/** Kills one process of a node with SIGKILL, and returns its id. */
export function killService(host: Host, name: string): number {
  const found = serviceProcess(host, name);
  if (!found) throw new Error(`no ${name} runs on ${host.name}`);
  Deno.kill(found.pid, "SIGKILL");
  return found.pid;
}

/** Ends all of a node's processes at once, as a power cut would. */
export async function cutPower(node: HipNode): Promise<void> {
  const processes = hostUsage(node.host);
  for (const signal of ["SIGSTOP", "SIGKILL"] as const) for (const { pid } of processes) Deno.kill(pid, signal);
  await node.process!.exited;
}
