import type { Host } from "../../../cli/sandbox/host.ts";
import type { FileSettings, HipNode } from "../../../cli/sandbox/node.ts";
import type { Lab } from "./lab.ts";

/** A network that is driven by the command line. */
export class LabNetwork {
  private constructor(private readonly lab: Lab, readonly hub: HipNode) {}

  /** Starts a node on the host, or on a new one with that name, and makes it the authority. */
  static async create(
    lab: Lab,
    host: Host | string = "hub",
    settings?: FileSettings,
    ipv4 = "10.77.0.0/16",
  ): Promise<LabNetwork> {
    const hub = await lab.node(host, settings);
    await hub.start();
    await hub.cli("network", "create", "home", "--address", hub.host.address, "--ipv4", ipv4);
    return new LabNetwork(lab, hub);
  }

  async invite(...options: string[]): Promise<string> {
    return (await this.hub.cli("invite", ...options)).trim();
  }

  /** Starts a node that joins under its host's name. `options` are those of `hipnet invite`. */
  async member(host: Host | string, settings?: FileSettings, ...options: string[]): Promise<HipNode> {
    const node = await this.lab.node(host, settings);
    const [invitation] = await Promise.all([this.invite(...options), node.start()]);
    await node.cli("join", invitation, ...options.includes("--hub") ? ["--address", node.host.address] : []);
    return node;
  }

  async addressOf({ hit }: HipNode): Promise<string> {
    return JSON.parse(await this.hub.cli("members", "--json")).find((member) => member.hit === hit).ipv4;
  }

  publish(policy: string): Promise<string> {
    Deno.writeTextFileSync(this.hub.host.path("policy.toml"), policy);
    return this.hub.cli("policy", "policy.toml");
  }
}
