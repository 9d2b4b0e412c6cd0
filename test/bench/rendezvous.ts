import { type HipNode, type Host, Lab, until } from "../e2e/lab/mod.ts";
import type { Tunnel } from "./overlays.ts";
import type { Options } from "./scenario.ts";

/** Alice and Bob, who know of each other only the rendezvous server and relay that both are registered with. */
export async function openTunnelViaHub(options: Options, hosts: (lab: Lab) => Promise<Host[]>): Promise<Tunnel> {
  const lab = new Lab();
  try {
    const hub = await lab.node("hub", { ...options.settings, rendezvous: { serve: true, relay: true } });
    const settings = { ...options.settings, rendezvous: { register_with: ["hub"] } };
    const nodes = await Promise.all((await hosts(lab)).map((host) => lab.node(host, settings)));
    hub.configure({ access: { allow: nodes.map(({ hit }) => hit) } });
    nodes.forEach((node, i) =>
      node.configure({ peers: [hub.asPeer(), nodes[1 - i].asPeer({ addresses: [], via: ["hub"] })] })
    );
    await hub.start();
    await Promise.all(nodes.map((node) => node.start()));
    const registered = async (node: HipNode) => (await node.peer(hub))?.state === "ESTABLISHED";
    for (const node of nodes) await until(`${node.name} to register`, () => registered(node));
    const [alice, bob] = nodes.map((node) => ({ host: node.host, address: node.hit, node }));
    return { lab, alice, bob, [Symbol.asyncDispose]: () => lab[Symbol.asyncDispose]() };
  } catch (error) {
    await lab[Symbol.asyncDispose]();
    throw error;
  }
}

/** Alice and Bob, each behind a NAT of this kind. */
export function behindNats(kind: "preserving" | "random"): (lab: Lab) => Promise<Host[]> {
  return async (lab) => [
    await lab.linkedHost("alice", { to: await lab.nat("alices_nat", { kind }) }),
    await lab.linkedHost("bob", { to: await lab.nat("bobs_nat", { kind }) }),
  ];
}
