import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { type HipNode, type Host, Lab, until } from "../e2e/lab/mod.ts";
import { HIPNET, NEBULA, type Options, WIREGUARD } from "./scenario.ts";

export const BARE_LINK = "bare link";

/** Where `./dev setup bench` unpacks the rivals. */
const tools = (path: string) => fileURLToPath(new URL(`../../.cache/tools/${path}`, import.meta.url));

/** The Debian version of each rival that is at hand. */
export const rivalVersions: Record<string, string> = Object.fromEntries(
  [WIREGUARD, NEBULA].filter((name) => existsSync(tools(`bin/${name.toLowerCase()}`)))
    .map((name) => [name, Deno.readTextFileSync(tools(`${name.toLowerCase()}.version`)).trim()]),
);

export interface End {
  host: Host;
  /** Its address inside the overlay. */
  address: string;
  node?: HipNode;
}

type Start = (
  lab: Lab,
  hosts: Host[],
  settings: Record<string, unknown>,
  env?: Record<string, string>,
) => Promise<End[]>;

const startHipnet: Start = async (lab, hosts, settings, env) => {
  const nodes = await Promise.all(hosts.map((host) => lab.node(host, settings)));
  nodes.forEach((node, i) => node.configure({ peers: [nodes[1 - i].asPeer()] }));
  await Promise.all(nodes.map((node) => node.start(env)));
  return nodes.map((node) => ({ host: node.host, address: node.hit, node }));
};

const startWireguard: Start = async (_lab, hosts) => {
  const keys = await Promise.all(hosts.map((host) => host.run("wg genkey")));
  const address = (i: number) => `192.0.2.${i + 1}`;
  return Promise.all(hosts.map(async (host, i) => {
    // Its control socket has a fixed path, so each host gets a /run of its own.
    await host.run("mount -n -t tmpfs none /run");
    host.spawn([tools("bin/wireguard-go"), "--foreground", "wg0"]);
    await until("wireguard-go's socket", () => existsSync(`/proc/${host.pid}/root/run/wireguard/wg0.sock`));
    const peer = (await host.run("wg pubkey", { input: keys[1 - i] })).trim();
    Deno.writeTextFileSync(host.path("wg.key"), keys[i], { mode: 0o600 });
    await host.run(`wg set wg0 private-key wg.key listen-port 51820
      peer ${peer} endpoint ${hosts[1 - i].address}:51820 allowed-ips ${address(1 - i)}/32`);
    await host.ip(`address add ${address(i)}/24 dev wg0`, "link set wg0 up");
    await until("wireguard-go to listen", async () => (await host.run("ss -uln")).includes(":51820"));
    return { host, address: address(i) };
  }));
};

const startNebula: Start = async (_lab, hosts) => {
  const address = (i: number) => `192.0.2.${i + 1}`;
  const file = (name: string) => hosts[0].path(name);
  const certify = (args: string) => hosts[0].run([tools("bin/nebula-cert"), ...args.split(" ")]);
  await certify("ca -name bench");
  return Promise.all(hosts.map(async (host, i) => {
    await certify(`sign -name ${host.name} -ip ${address(i)}/24`);
    const everything = [{ port: "any", proto: "any", host: "any" }];
    const endpoints = hosts[1 - i].links.flatMap(({ v4, v6 }) => [v4 && `${v4}:4242`, v6 && `[${v6}]:4242`]);
    const config = {
      pki: { ca: file("ca.crt"), cert: file(`${host.name}.crt`), key: file(`${host.name}.key`) },
      static_host_map: { [address(1 - i)]: endpoints.filter(Boolean) },
      listen: { host: "[::]", port: 4242 },
      firewall: { inbound: everything, outbound: everything },
    };
    Deno.writeTextFileSync(host.path("nebula.yml"), JSON.stringify(config));
    await host.spawn([tools("bin/nebula"), "-config", "nebula.yml"]).waitFor(/Nebula interface is active/);
    return { host, address: address(i) };
  }));
};

const starts: Record<string, Start> = {
  [HIPNET]: startHipnet,
  [WIREGUARD]: startWireguard,
  [NEBULA]: startNebula,
  [BARE_LINK]: (_lab, hosts) => Promise.resolve(hosts.map((host) => ({ host, address: host.address }))),
};

export interface Tunnel extends AsyncDisposable {
  lab: Lab;
  alice: End;
  bob: End;
}

export interface Topology {
  /** Makes Alice's and Bob's hosts. Default: one link each to a router. */
  hosts?(lab: Lab): Promise<Host[]>;
  /** For hipnet. */
  settings?: Record<string, unknown>;
  env?: Record<string, string>;
}

/**
 * Two hosts and a router with one overlay running, with its default settings, and no packet sent yet. Each overlay gets
 * its own copy of the topology, since some would take another's interface for a path.
 */
export async function openTunnel(overlay: string, options: Options, topology: Topology = {}): Promise<Tunnel> {
  const lab = new Lab();
  try {
    const hosts = await topology.hosts?.(lab) ?? [await lab.linkedHost("alice"), await lab.linkedHost("bob")];
    const [alice, bob] = await starts[overlay](lab, hosts, { ...options.settings, ...topology.settings }, topology.env);
    return { lab, alice, bob, [Symbol.asyncDispose]: () => lab[Symbol.asyncDispose]() };
  } catch (error) {
    await lab[Symbol.asyncDispose]();
    throw error;
  }
}

/** A tunnel for hipnet and for each rival, which `stack` closes. */
export async function openTunnels(
  stack: AsyncDisposableStack,
  options: Options,
  topology?: Topology,
): Promise<Record<string, Tunnel>> {
  const tunnels: Record<string, Tunnel> = {};
  for (const name of [HIPNET, ...options.rivals]) tunnels[name] = stack.use(await openTunnel(name, options, topology));
  return tunnels;
}
