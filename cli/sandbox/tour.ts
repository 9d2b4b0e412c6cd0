import { print, table } from "../console/output.ts";
import type { Link } from "./link.ts";
import type { Network } from "./network.ts";
import { HipNode } from "./node.ts";
import { ping, Pinger } from "./ping.ts";
import { Transfer } from "./transfer.ts";
import { until } from "./until.ts";

const MEGABYTE = 1e6;
const TRANSFER_BYTES = 100 * MEGABYTE;

/** Slow enough that the transfer is still running when the network changes. */
const BYTES_PER_SECOND = 20 * MEGABYTE;

const heading = (text: string): void => print(`\n${text}`);
const detail = (text: string): void => print(text.replace(/^(?=.)/gm, "  "));

/** What `hipnet demo` does and shows. */
export async function tour(network: Network): Promise<void> {
  const [hub, alice, bob] = await buildHosts(network);
  await formNetwork(hub, [alice, bob]);

  heading("Alice pings bob.hip.internal with the ordinary ping");
  detail(`first answer after ${await ping(alice.host, "bob.hip.internal")} ms, base exchange included`);
  detail(`second answer after ${await ping(alice.host, "bob.hip.internal")} ms`);

  await transferOnTheMove(alice, bob);

  heading("How it looks from Bob");
  await show(bob, "status");

  heading("Alice's machine is lost");
  await show(hub, "revoke", "alice");
  await until("Alice to be cut off", async () => (await alice.host.try(`ping -c 1 -W 1 ${bob.hit}`)).code !== 0);
  detail("her pings to Bob go unanswered");
  await Promise.all([hub, alice, bob].map((node) => node.stop()));
}

async function buildHosts(network: Network): Promise<HipNode[]> {
  print("Three hosts and a router, in throw-away network namespaces");
  const router = await network.router("router");
  const hosts = await Promise.all(["hub", "alice", "bob"].map((name) => network.host(name)));
  for (const host of [...hosts, hosts[1]]) await network.link(host, router, { families: [4] });
  for (const host of hosts) host.setResolvConf("nameserver 127.0.0.153\n");
  const nodes = await Promise.all(hosts.map((host) => HipNode.create(host)));
  const addresses = (links: Link[]): string => links.map(({ device, v4 }) => `${device} ${v4}`).join(", ");
  table(nodes.map(({ name, hit, host }) => [name, `HIT ${hit}`, addresses(host.links)])).forEach(detail);
  return nodes;
}

async function formNetwork(hub: HipNode, others: HipNode[]): Promise<void> {
  heading("Each runs hipnet. One makes a network, and invites the others");
  await Promise.all([hub, ...others].map((node) => node.start()));
  await show(hub, "network", "create", "home", "--address", hub.host.address);
  for (const node of others) await show(node, "join", await show(hub, "invite", "--name", node.name));
  await show(hub, "members");
}

async function transferOnTheMove(alice: HipNode, bob: HipNode): Promise<void> {
  heading(`Alice sends ${TRANSFER_BYTES / MEGABYTE} MB to Bob's HIT over one TCP connection`);
  detail(`at ${BYTES_PER_SECOND / MEGABYTE} MB/s, to leave time for trouble`);
  const options = { bytes: TRANSFER_BYTES, bytesPerSecond: BYTES_PER_SECOND };
  const transfer = await Transfer.start(alice.host, bob.host, bob.hit, options);

  const disturb = async (share: number, trouble: () => Promise<string>): Promise<void> => {
    await transfer.reach(share * TRANSFER_BYTES);
    const pinger = await Pinger.start(alice.host, bob.hit, 10);
    detail(`${Math.round(transfer.received / MEGABYTE)} MB: ${await trouble()}`);
    await pinger.answered();
    detail(`       a ping every 10 ms went unanswered for ${Math.round((await pinger.stop()).gap)} ms`);
  };
  const [first, second] = alice.host.links;
  await disturb(0.25, async () => {
    const before = first.v4;
    await first.move();
    return `Alice moves from ${before} to ${first.v4}`;
  });
  await disturb(0.6, async () => {
    await first.drop();
    return `her ${first.device} silently drops everything; ${second.device} still works`;
  });

  const { bytes, elapsed, sha256 } = await transfer.finish();
  detail(`${bytes / MEGABYTE} MB arrived in ${(elapsed / 1000).toFixed(1)} s, with the same SHA-256 at both ends:`);
  detail(sha256);
}

/** Runs a command, prints it with its output, and returns that. */
async function show(node: HipNode, ...args: string[]): Promise<string> {
  const shortened = (text: string): string => text.replace(/(hipnet1\w{30})\w+/, "$1…");
  detail(shortened(`${node.name}$ hipnet ${args.join(" ")}`));
  const output = (await node.cli(...args)).trimEnd();
  if (output) detail(shortened(output));
  return output;
}
