import type { Host } from "../../../cli/sandbox/host.ts";
import type { FileSettings, HipNode } from "../../../cli/sandbox/node.ts";
import { until } from "../../../cli/sandbox/until.ts";
import type { Lab } from "./lab.ts";
import type { NatOptions } from "./nat.ts";

export type Place = "public" | "preserving" | "random" | "double";

/** The gateway of a new site of that kind. */
export async function site(lab: Lab, name: string, place: Place, options: NatOptions = {}): Promise<Host> {
  if (place === "public") return lab.internet();
  const behind = place === "double" ? await lab.nat(`${name}-outer`, options) : undefined;
  return lab.nat(`${name}-nat`, { kind: place === "random" ? "random" : "preserving", behind, ...options });
}

/** Starts a relay and a node on each host. Each lists all the others, knows only the relay's address, and has registered. */
export async function behindRelay(
  lab: Lab,
  hosts: Host[],
  settings: Record<string, FileSettings> = {},
): Promise<{ hub: HipNode; nodes: HipNode[] }> {
  const hub = await lab.node(await lab.linkedHost("hub", { families: [4] }));
  const nodes = await Promise.all(hosts.map((host) => lab.node(host, settings[host.name])));
  hub.configure({
    rendezvous: { serve: true, relay: true },
    peers: nodes.map((node) => node.asPeer({ addresses: [] })),
  });
  for (const node of nodes) {
    const others = nodes.filter((other) => other !== node).map((other) =>
      other.asPeer({ addresses: [], via: ["hub"] })
    );
    node.configure({ rendezvous: { register_with: ["hub"] }, peers: [hub.asPeer(), ...others] });
  }
  await hub.start();
  await Promise.all(nodes.map((node) => node.start()));
  await until("every host to register", async () => {
    const { peers } = await hub.status();
    return nodes.every(({ hit }) => peers.some((peer) => peer.hit === hit && /ESTABLISHED|R2-SENT/.test(peer.state)));
  }, { every: 200 });
  return { hub, nodes };
}

/** Waits until `status` says that the association is relayed, or that it is direct. */
export function untilRelayed(node: HipNode, peer: HipNode, relayed: boolean): Promise<unknown> {
  const holds = async () => (await node.peer(peer))?.relayed === relayed;
  return until(`${node.name} to reach ${peer.name} ${relayed ? "through the relay" : "directly"}`, holds, {
    every: 200,
  });
}
