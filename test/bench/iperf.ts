import { type Host, hostUsage, ping } from "../e2e/lab/mod.ts";
import type { End } from "./overlays.ts";

export interface Load {
  bytesPerSecond: number;
  gigabits: number;
  /** CPU time of the overlay's processes on both hosts, their system calls included, for each 10^9 bytes. */
  cpuPerGigabyte: number;
}

export function cpuSeconds(...hosts: Host[]): number {
  return hosts.flatMap(hostUsage).filter(({ command }) => !command.startsWith("iperf3"))
    .reduce((sum, usage) => sum + usage.cpuSeconds, 0);
}

/** One run of iperf3 from Alice to Bob. The figures are the receiver's. */
export async function iperf({ alice, bob }: { alice: End; bob: End }, seconds: number, flags = ""): Promise<Load> {
  await ping(alice.host, bob.address);
  const server = bob.host.spawn("iperf3 --server --one-off --forceflush");
  await server.waitFor(/listening/);
  const before = cpuSeconds(alice.host, bob.host);
  const report = JSON.parse(
    await alice.host.run(`iperf3 --json --client ${bob.address} --time ${seconds} ${flags}`, {
      timeout: 1000 * (seconds + 60),
    }),
  );
  const cpu = cpuSeconds(alice.host, bob.host) - before;
  await server.stop();
  if (report.error) throw new Error(`iperf3: ${report.error}`);
  const { bytes, bits_per_second: bits } = report.end.sum_received;
  return { bytesPerSecond: bits / 8, gigabits: bits / 1e9, cpuPerGigabyte: cpu / (bytes / 1e9) };
}
