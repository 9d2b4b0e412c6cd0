import assert from "node:assert/strict";
import type { HipNode, Host, Lab, Subnet } from "../lab/mod.ts";
import { until } from "../lab/mod.ts";
import { curl } from "../lab/bind.ts";

export const prefixesOf = (lan: Subnet) => [lan.prefixed(4, 0), lan.prefixed(6, 0).replace("::0/", "::/")];

/** A LAN behind the gateway, with one host that runs no hipnet. */
export async function site(lab: Lab, gateway: Host, name: string) {
  const lan = await lab.lan(gateway);
  const host = await lab.linkedHost(name, { to: lan });
  await serveCallers(host);
  const [link] = host.links;
  return { lan, host, link, prefixes: prefixesOf(lan), addresses: [link.v4!, link.v6!] };
}

const LINE_BYTES = 4000;
const SERVER = `
  async function* lines() {
    for (let n = 0;; n++) {
      yield new TextEncoder().encode("".padEnd(${LINE_BYTES}, n + " ") + "\\n");
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  }
  Deno.serve({ hostname: "::", port: 80 }, ({ url }, { remoteAddr }) =>
    new Response(url.endsWith("/endless") ? ReadableStream.from(lines()) : remoteAddr.hostname.replace("::ffff:", "")));`;

/** A web server that tells each caller its address, and has an endless file of numbered lines. */
export async function serveCallers(host: Host): Promise<void> {
  await host.spawn([Deno.execPath(), "eval", "--no-config", SERVER.replace(/\s+/g, " ")]).waitFor(/Listening/);
}

const urlOf = (server: string) => `http://${server.includes(":") ? `[${server}]` : server}/`;

/** The address under which that server sees the host. */
export function seenAs(host: Host, server: string, ...options: string[]): Promise<string> {
  return curl(host, ...options, urlOf(server));
}

/** Fetches that file over one connection. */
export async function download(host: Host, server: string) {
  const process = host.spawn(["curl", "--silent", "--no-buffer", "--noproxy", "*", `${urlOf(server)}endless`]);
  async function progress() {
    const goal = process.stdout.length + 30 * LINE_BYTES;
    await until(`more of the download from ${server}`, () => process.stdout.length > goal);
  }
  async function finish() {
    const lines = (await process.stop()).stdout.split("\n").slice(0, -1);
    assert.equal(lines.findIndex((line, n) => line !== "".padEnd(LINE_BYTES, `${n} `)), -1);
  }
  await progress();
  return { progress, finish };
}

/** Whether an echo request is answered within a second. */
export async function answers(host: Host, address: string, ...options: string[]): Promise<boolean> {
  return (await host.try(["ping", "-n", "-c1", "-W1", ...options, address])).code === 0;
}

/** All that hipnet could have changed in the host's kernel, but for counters and timers. */
export async function kernelState(host: Host): Promise<string[]> {
  const script = `for f in 4 6; do ip -$f rule; ip -$f route show table all; done; nft -s list ruleset
    cd /proc/sys/net; grep -r . ipv4/ip_forward ipv4/conf ipv6/conf 2> /dev/null | grep -v stable_secret`;
  return (await host.run("sh", { input: script })).replace(/ expires \d+sec/g, "").split("\n");
}

export async function routeOf(node: HipNode, subnet: string) {
  return ((await node.status()).routes as Record<string, string>[]).find((route) => route.subnet === subnet);
}

export async function dropped(node: HipNode, reason: string): Promise<number> {
  return (await node.status()).drops!["forwarder"]?.[reason] ?? 0;
}

/** Waits until the kernel sends packets for the address by that device. */
export function routedBy(host: Host, address: string, device: string): Promise<boolean> {
  return until(
    `${address} to be routed by ${device}`,
    async () => (await host.run(`ip route get ${address}`)).includes(` dev ${device} `),
  );
}

/** Sends a router advertisement with this lifetime in seconds. */
export async function advertise(router: Host, device: string, lifetime: number): Promise<void> {
  const index = (await router.run(`ip -o link show ${device}`)).split(":")[0];
  const allNodes = `pack("S n N H32 L", 10, 0, 0, "ff02" . "0" x 27 . "1", ${index})`;
  const script = `socket(S, 10, 3, 58); setsockopt(S, 41, 18, 255);
    send(S, pack("C C n C C n N N", 134, 0, 0, 64, 0, ${lifetime}, 0, 0), 0, ${allNodes}) or die $!`;
  await router.run(["perl", "-e", script]);
}
