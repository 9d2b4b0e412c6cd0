import type { Host } from "../../../cli/sandbox/host.ts";
import type { HipNode } from "../../../cli/sandbox/node.ts";
import type { Process } from "../../../cli/sandbox/process.ts";
import { until } from "../../../cli/sandbox/until.ts";
import type { Lab } from "./lab.ts";

export const ZONE = "example.net";

/** BIND 9 on a host of the lab, with the one zone example.net. It never asks another server. */
export class Bind {
  readonly host: Host;
  process?: Process;
  #serial = 0;

  constructor(host: Host) {
    this.host = host;
    Deno.writeTextFileSync(
      host.path("named.conf"),
      `options {
        directory "${host.directory}"; pid-file none; session-keyfile none; querylog yes;
        recursion no; notify no; dnssec-validation no;
      };
      controls {};
      zone "${ZONE}" { type primary; file "zone"; };`,
    );
  }

  /** Replaces the zone's records, once named-checkzone has passed them. */
  async publish(lines: string[], ttl = 300): Promise<void> {
    const head = [
      `$TTL ${ttl}`,
      `@ SOA ns root ${++this.#serial} 1h 1h 1d ${ttl}`,
      "@ NS ns",
      `ns A ${this.host.address}`,
    ];
    Deno.writeTextFileSync(this.host.path("zone"), [...head, ...lines, ""].join("\n"));
    await this.host.run(`named-checkzone ${ZONE} zone`);
    if (!this.process?.running) return;
    this.process.signal("SIGHUP");
    await this.#serving();
  }

  async start(): Promise<void> {
    this.process = this.host.spawn("named -g -n 1 -c named.conf");
    await this.process.waitFor(/ running$/m);
    await this.#serving();
  }

  async #serving(): Promise<void> {
    const soa = () => this.host.run(`dig +short +tries=1 +time=1 @127.0.0.1 ${ZONE} SOA`);
    await until("BIND to serve the zone", async () => (await soa()).includes(` ${this.#serial} `));
  }
}

export interface NamedHosts {
  bind: Bind;
  hub: HipNode;
  /** Published as laptop.example.net, with its rendezvous server and no address. */
  laptop: HipNode;
  /** Lists nobody, and knows only its DNS server. Its programs ask hipnet. */
  client: HipNode;
  records: string[];
}

/** DNS runs; the nodes do not yet. */
export async function namedHosts(lab: Lab, settings: Record<string, unknown> = {}, ttl?: number): Promise<NamedHosts> {
  const bind = new Bind(await lab.linkedHost("dns"));
  const hosts = [await lab.linkedHost("hub"), await lab.linkedHost("laptop"), await lab.linkedHost("client")];
  const [hub, laptop, client] = await Promise.all(hosts.map((host) => lab.node(host, settings)));
  hub.configure({ peers: [laptop.asPeer({ addresses: [] })], rendezvous: { serve: true } });
  laptop.configure({
    peers: [hub.asPeer({ addresses: [`hub.${ZONE}`] })],
    access: { allow: [client.hit] },
    rendezvous: { register_with: ["hub"] },
  });
  for (const host of hosts) host.setResolvConf(`nameserver 127.0.0.153\nnameserver ${bind.host.address}\n`);
  const record = await laptop.cli("id", "--dns", `laptop.${ZONE}`, "--rvs", `hub.${ZONE}`);
  const records = [record.trim(), `hub A ${hub.host.address}`];
  await bind.publish(records, ttl);
  await bind.start();
  return { bind, hub, laptop, client, records };
}

/** Waits until the node has logged so many registrations. */
export async function registrations(node: HipNode, count = 1, timeout = 60_000): Promise<void> {
  const logged = () => node.log.split('"message":"registered"').length - 1;
  await until(`${node.name} to register`, () => logged() >= count, { timeout });
}

/** A web server for both families, whose every page is `text`. */
export async function serveText(host: Host, text: string, address = "::", port = 80): Promise<void> {
  const program = `Deno.serve({ hostname: "${address}", port: ${port} }, () => new Response(${JSON.stringify(text)}))`;
  await host.spawn([Deno.execPath(), "eval", "--no-config", program]).waitFor(/Listening/);
}

export function curl(host: Host, ...args: string[]): Promise<string> {
  return host.run(["curl", "--silent", "--show-error", "--fail", "--noproxy", "*", "--max-time", "30", ...args]);
}
