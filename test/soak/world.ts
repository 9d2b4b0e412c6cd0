import { setNiceness } from "../../cli/node/head_start.ts";
import { type HipNode, type Host, hostUsage, type Lab, taskStat, until } from "../e2e/lab/mod.ts";
import { Nat64Site } from "../e2e/lab/nat64.ts";
import { startProxy } from "../e2e/lab/tcp_only.ts";
import type { Span } from "./stalls.ts";

export interface Member {
  node: HipNode;
  nat?: Host;
  /** When it had no path to anywhere. */
  outages: Span[];
}

export interface World {
  servers: HipNode[];
  members: Member[];
  nat64: Nat64Site;
}

/** Hosts take these places in turn, so that neighbours are public, direct through a NAT, and relayed. */
const places = ["public", "public", "preserving", "random", "random"] as const;

const STARTED_AT_ONCE = 4;
const SERVER_NICENESS = -10;

/** A real server does not share a processor with all its clients. Here it would get no more time than any one of them. */
export function putFirst({ host }: HipNode): void {
  // The others, such as the supervisor, are in the session of whoever runs the soak.
  const leadsSession = ({ pid }) => taskStat(`/proc/${pid}`).session === pid;
  for (const { pid } of hostUsage(host).filter(leadsSession)) setNiceness(pid, SERVER_NICENESS, SERVER_NICENESS);
}

/** Two rendezvous servers that relay, and hosts in a ring, who know their neighbours only through those. */
export async function buildWorld(lab: Lab, hosts: number): Promise<World> {
  const settings = { rendezvous: { serve: true, relay: true }, websocket: { listen: "[::]:443" } };
  const servers = [await lab.node("server1", settings), await lab.node("server2", settings)];
  const via = servers.map(({ name }) => name);

  const members: Member[] = [];
  for (let i = 0; i < hosts; i++) {
    const kind = places[i % places.length];
    const nat = kind === "public" ? undefined : await lab.nat(`nat${i}`, { kind, timeout: 30 });
    const host = await lab.linkedHost(`host${i}`, { to: nat });
    if (!nat) await lab.link(host, await lab.internet());
    const node = await lab.node(host, { rendezvous: { register_with: via } });
    if (nat) {
      // The NAT's outer address changes, so its proxy is named by the inner one.
      const { port } = new URL((await startProxy(nat)).url);
      node.configure({ websocket: { proxy: `http://${host.links[0].subnet.address(4, 1)}:${port}` } });
    }
    members.push({ nat, node, outages: [] });
  }

  for (const server of servers) server.configure({ access: { allow: members.map(({ node }) => node.hit) } });
  await Promise.all(servers.map((server) => server.start()));
  servers.forEach(putFirst);

  const nodes = members.map(({ node }) => node);
  for (const [i, node] of nodes.entries()) {
    const neighbours = [...new Set([nodes.at(i - 1)!, nodes[(i + 1) % hosts]])];
    node.configure({
      peers: [
        ...servers.map((s) => s.asPeer({ addresses: [s.host.address, `wss://${s.host.address}`] })),
        ...neighbours.map((n) => n.asPeer({ addresses: [], via })),
      ],
    });
  }
  for (let i = 0; i < hosts; i += STARTED_AT_ONCE) {
    await Promise.all(nodes.slice(i, i + STARTED_AT_ONCE).map((node) => node.start()));
  }
  await until("all to register", async () => {
    const { peers } = await servers[0].status();
    return peers.filter(({ state }) => state === "ESTABLISHED").length === hosts;
  }, { timeout: 90_000, every: 1000 });
  return { servers, members, nat64: await Nat64Site.create(lab, "nat64") };
}
