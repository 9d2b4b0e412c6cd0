import { median } from "../bench/scenario.ts";
import { type HipNode, hostUsage, serviceProcess } from "../e2e/lab/mod.ts";
import type { Usage } from "../e2e/lab/usage.ts";

const PROCESSES = ["forwarder", "signaling", "mobility", "resolver", "rvs", "nats-server"];

/** A heap breathes between collections; a leak shows in the median of the processes, or else grossly in one. */
const MOST_GROWTH = { median: 1.25, single: 2 };

/** The sockets of a command, a look-up or a NAT check that happen to be open. */
const SPARE_DESCRIPTORS = 8;

export type Census = (Usage & { name: string; host: string })[];

export function takeCensus(nodes: HipNode[]): Census {
  return nodes.flatMap(({ host }) => {
    const all = hostUsage(host);
    return PROCESSES.flatMap((name) => {
      const usage = serviceProcess(host, name, all);
      return usage ? [{ ...usage, name, host: host.name }] : [];
    });
  });
}

/** Compares the processes that lived from the first census to the last. */
export function growth(censuses: Census[]): { rows: string[][]; faults: string[] } {
  const lives = censuses[0].map(({ pid }) => censuses.flatMap((census) => census.filter((usage) => usage.pid === pid)))
    .filter((life) => life.length === censuses.length);
  const rows = [["Process", "Never killed", "Median PSS, MB", "Median descriptors"]];
  const faults: string[] = [];
  for (const [name, ofKind] of Map.groupBy(lives, ([first]) => first.name)) {
    const course = (figure: (usage: Usage) => number) =>
      censuses.map((_, i) => median(ofKind.map((life) => figure(life[i]))));
    const memory = course(({ pssBytes }) => pssBytes / 1e6);
    rows.push([
      name,
      `${ofKind.length}`,
      memory.map((mb) => mb.toFixed(1)).join(" → "),
      course((u) => u.descriptors).join(" → "),
    ]);
    if (memory.at(-1)! > MOST_GROWTH.median * memory[0]) faults.push(`the memory of ${name} grows`);
    for (const life of ofKind) {
      const [first, last] = [life[0], life.at(-1)!];
      if (last.pssBytes > MOST_GROWTH.single * first.pssBytes) {
        faults.push(`the memory of ${name} on ${first.host} has doubled`);
      }
      if (last.descriptors > first.descriptors + SPARE_DESCRIPTORS) {
        faults.push(`${name} on ${first.host} gains descriptors`);
      }
    }
  }
  return { rows, faults };
}
