import { forgetFlows, type HipNode, serviceProcess, sleep } from "../e2e/lab/mod.ts";
import type { Random } from "../sim/rig/random.ts";
import type { Member, World } from "./world.ts";

/** Does something to one host, and undoes what will not mend itself. Returns what it did, or nothing if it could not. */
type Trouble = (victim: Member, world: World, random: Random) => Promise<string | undefined>;

const PROCESSES = ["forwarder", "signaling", "mobility", "resolver", "nats-server"];

function kill({ host }: HipNode, name: string): Promise<string | undefined> {
  const found = serviceProcess(host, name);
  if (found) Deno.kill(found.pid, "SIGKILL");
  return Promise.resolve(found && `${name} of ${host.name}`);
}

/** Each kind with how often it is drawn. */
export const troubles: Record<string, [weight: number, Trouble]> = {
  "move": [6, async ({ node }, _, random) => {
    const link = random.pick(node.host.links);
    await link.move();
    return `${link.device} to ${link.v4}`;
  }],
  "NAT rebinding": [4, async ({ nat }, _, random) => {
    if (!nat) return;
    if (random.chance(0.5)) await nat.links[0].move();
    await forgetFlows(nat);
    return `as ${nat.address}`;
  }],
  "loss": [4, async ({ node }, _, random) => {
    const [link, percent, millis] = [
      random.pick(node.host.links),
      random.pick([5, 20, 100]),
      random.between(1000, 5000),
    ];
    await link.drop({ match: percent < 100 ? `numgen random mod 100 < ${percent}` : "" });
    await sleep(millis);
    await link.heal();
    return `${percent}% on ${link.device} for the last ${Math.round(millis)} ms`;
  }],
  "rekey": [4, async (victim, { members }, random) => {
    const args = ["rekey", members.at(members.indexOf(victim) - 1)!.node.name, ...random.chance(0.5) ? ["--dh"] : []];
    // The peer may be in trouble of its own.
    const { code } = await victim.node.host.try(victim.node.command(...args));
    return code === 0 ? args.slice(1).join(" ") : undefined;
  }],
  "killed process": [
    2,
    ({ node }, { servers }, random) =>
      random.chance(0.15)
        ? kill(random.pick(servers), random.pick([...PROCESSES, "rvs"]))
        : kill(node, random.pick(PROCESSES)),
  ],
};
