import { print, table } from "../console/output.ts";
import type { Link } from "./link.ts";
import type { Network } from "./network.ts";
import { HipNode } from "./node.ts";
import { ping, Pinger } from "./ping.ts";
import { Transfer } from "./transfer.ts";

const MEGABYTE = 1e6;
const TRANSFER_BYTES = 100 * MEGABYTE;

/** Slow enough that the transfer is still running when the network changes. */
const BYTES_PER_SECOND = 20 * MEGABYTE;

const heading = (text: string): void => print(`\n${text}`);
const detail = (text: string): void => print(text.replace(/^(?=.)/gm, "  "));

/** What `hipnet demo` does and shows. */
export async function tour(network: Network): Promise<void> {
  const [alice, bob] = await buildHosts(network);
  await introduce(alice, bob);

  heading("Alice pings Bob's HIT with the ordinary ping");
  detail(`first answer after ${await ping(alice.host, bob.hit)} ms, base exchange included`);
  detail(`second answer after ${await ping(alice.host, bob.hit)} ms`);

  await transferOnTheMove(alice, bob);

  heading("How it looks from Bob");
  await show(bob, "status");
  await Promise.all([alice.stop(), bob.stop()]);
}

async function buildHosts(network: Network): Promise<HipNode[]> {
  print("Two hosts and a router, in throw-away network namespaces");
  const [router, ...hosts] = await Promise.all([network.router("router"), network.host("alice"), network.host("bob")]);
  for (const host of [hosts[0], hosts[0], hosts[1]]) await network.link(host, router, { families: [4] });
  const nodes = await Promise.all(hosts.map((host) => HipNode.create(host)));
  const addresses = (links: Link[]): string => links.map(({ device, v4 }) => `${device} ${v4}`).join(", ");
  table(nodes.map(({ name, hit, host }) => [name, `HIT ${hit}`, addresses(host.links)])).forEach(detail);
  return nodes;
}

async function introduce(alice: HipNode, bob: HipNode): Promise<void> {
  heading("Each starts hipnet, and lists the other");
  for (const { name } of [alice, bob]) detail(`${name}$ hipnet up`);
  await Promise.all([alice.start(), bob.start()]);
  await show(alice, "add", bob.name, bob.hit, bob.host.address);
  await show(bob, "add", alice.name, alice.hit, alice.host.address);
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

async function show(node: HipNode, ...args: string[]): Promise<void> {
  detail(`${node.name}$ hipnet ${args.join(" ")}`);
  const output = (await node.cli(...args)).trimEnd();
  if (output) detail(output);
}
