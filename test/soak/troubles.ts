import { HEAD_START } from "../../cli/node/head_start.ts";
import { forgetFlows, type HipNode, serviceProcess, sleep } from "../e2e/lab/mod.ts";
import { closeUp, onlyHttps, openUp } from "../e2e/lab/tcp_only.ts";
import type { Random } from "../sim/rig/random.ts";
import { type Member, putFirst, type World } from "./world.ts";

/** Does something to one host, and undoes what will not mend itself. Returns what it did, or nothing if it could not. */
type Trouble = (victim: Member, world: World, random: Random) => Promise<string | undefined>;

const PROCESSES = ["forwarder", "signaling", "mobility", "resolver", "nats-server"];

function kill({ host }: HipNode, name: string): string | undefined {
  const found = serviceProcess(host, name);
  if (found) Deno.kill(found.pid, "SIGKILL");
  return found && `${name} of ${host.name}`;
}

/** Waits as long as a host stays on an unfriendly network, and says how long that was. */
async function stay(random: Random): Promise<string> {
  const millis = random.between(8000, 20_000);
  await sleep(millis);
  return `for the last ${Math.round(millis)} ms`;
}

/** A host keeps its link to the NAT64 network, without an address, once it has been there. */
const uplinksOf = ({ host }: HipNode) => host.links.filter(({ v4 }) => v4);

/** Each kind with how often it is drawn. */
export const troubles: Record<string, [weight: number, Trouble]> = {
  "move": [6, async ({ node }, _, random) => {
    const link = random.pick(uplinksOf(node));
    await link.move();
    return `${link.device} to ${link.v4}`;
  }],
  "NAT rebinding": [4, async ({ nat }, _, random) => {
    if (!nat) return;
    if (random.chance(0.5)) await nat.links[0].move();
    await forgetFlows(nat);
    return `as ${nat.address}`;
  }],
  "loss": [4, async ({ node, outages }, _, random) => {
    const [link, percent, millis] = [
      random.pick(uplinksOf(node)),
      random.pick([5, 20, 100]),
      random.between(1000, 5000),
    ];
    const from = Date.now();
    await link.drop({ match: percent < 100 ? `numgen random mod 100 < ${percent}` : "" });
    await sleep(millis);
    await link.heal();
    if (percent === 100 && uplinksOf(node).length === 1) outages.push({ from, to: Date.now() });
    return `${percent}% on ${link.device} for the last ${Math.round(millis)} ms`;
  }],
  "lossy uplink": [2, async ({ node, nat }, _, random) => {
    if (nat) return;
    const [[link], percent] = [node.host.links, random.pick([10, 20, 40])];
    await link.drop({ match: `numgen random mod 100 < ${percent}` });
    const lasted = await stay(random);
    await link.heal();
    return `${percent}% ${lasted}`;
  }],
  "NAT64": [2, async ({ node: { host }, nat }, { nat64 }, random) => {
    if (!nat) return;
    const link = await nat64.take(host);
    const lasted = await stay(random);
    await link.moveTo(host.links[0], [4]);
    host.setResolvConf("nameserver 127.0.0.1\n");
    return lasted;
  }],
  "no UDP": [2, async ({ nat }, _, random) => {
    if (!nat) return;
    const [way, restrict] = random.pick([["TCP 443", onlyHttps], ["the proxy", closeUp]] as const);
    await restrict(nat);
    const lasted = await stay(random);
    await openUp(nat);
    return `only ${way} ${lasted}`;
  }],
  "rekey": [4, async (victim, { members }, random) => {
    const args = ["rekey", members.at(members.indexOf(victim) - 1)!.node.name, ...random.chance(0.5) ? ["--dh"] : []];
    // The peer may be in trouble of its own.
    const { code } = await victim.node.host.try(victim.node.command(...args));
    return code === 0 ? args.slice(1).join(" ") : undefined;
  }],
  "killed process": [
    2,
    async ({ node }, { servers }, random) => {
      if (!random.chance(0.15)) return kill(node, random.pick(PROCESSES));
      const server = random.pick(servers);
      const killed = kill(server, random.pick([...PROCESSES, "rvs"]));
      await sleep(HEAD_START + 500);
      putFirst(server);
      return killed;
    },
  ],
};
