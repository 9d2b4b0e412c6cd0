import type { Host } from "../../../cli/sandbox/host.ts";
import type { Subnet } from "../../../cli/sandbox/link.ts";
import type { Namespaces } from "../../../cli/sandbox/namespaces.ts";
import { type LinkOptions, Network } from "../../../cli/sandbox/network.ts";
import { type FileSettings, HipNode } from "../../../cli/sandbox/node.ts";
import { configureNat, type NatOptions } from "./nat.ts";

export interface PairOptions extends LinkOptions {
  /** For both nodes. */
  settings?: FileSettings;
  /** Default: true. */
  start?: boolean;
}

/** A network with what tests need beyond the demo: a router in the middle, NATs, and pairs of nodes. */
export class Lab extends Network {
  readonly #nats = new Set<Namespaces>();
  #internet?: Promise<Host>;

  /** The router that hosts and NATs are linked to unless told otherwise. */
  internet(): Promise<Host> {
    return this.#internet ??= this.router("internet");
  }

  /** A host with one link. Behind a NAT it has only IPv4. */
  async linkedHost(name: string, { to, ...options }: LinkOptions & { to?: Host | Subnet } = {}): Promise<Host> {
    const [host, above] = await Promise.all([this.host(name), to ?? this.internet()]);
    const hidden = this.hides("gateway" in above ? above.gateway : above);
    await this.link(host, above, { families: hidden ? [4] : [4, 6], ...options });
    return host;
  }

  /** A NAT to link hosts to. One that is `behind` another makes a double NAT. */
  async nat(name: string, { behind, ...options }: NatOptions & { behind?: Host } = {}): Promise<Host> {
    const nat = await this.router(name);
    this.#nats.add(nat);
    await this.link(nat, behind ?? await this.internet(), { families: [4] });
    await configureNat(nat, options);
    return nat;
  }

  /** A node with a key and a configuration, not yet started. Given a name, it gets a new host on the internet. */
  async node(host: Host | string, settings?: FileSettings, keyType?: string): Promise<HipNode> {
    return HipNode.create(typeof host === "string" ? await this.linkedHost(host) : host, settings, keyType);
  }

  /** Alice and Bob, each on a link to the internet, each listing the other, and not yet associated. */
  async pair({ settings, start = true, ...link }: PairOptions = {}): Promise<{ alice: HipNode; bob: HipNode }> {
    const hosts = [await this.linkedHost("alice", link), await this.linkedHost("bob", link)];
    const [alice, bob] = await Promise.all(hosts.map((host) => this.node(host, settings)));
    alice.configure({ peers: [bob.asPeer()] });
    bob.configure({ peers: [alice.asPeer()] });
    if (start) await Promise.all([alice.start(), bob.start()]);
    return { alice, bob };
  }

  protected override hides(gateway: Namespaces): boolean {
    return this.#nats.has(gateway);
  }
}
