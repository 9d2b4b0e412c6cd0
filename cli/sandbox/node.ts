import { fileURLToPath } from "node:url";
import { parse, stringify } from "smol-toml";
import { z } from "zod";
import type { Host } from "./host.ts";
import type { Outcome, Process } from "./process.ts";

export const HIPNET: string = fileURLToPath(new URL("../hipnet", import.meta.url));

/** Settings as the configuration file spells them. */
export type FileSettings = Record<string, unknown>;

/** What the interface promises of `hipnet status --json`. The rest is passed on unchecked. */
const Status = z.looseObject({
  hit: z.string(),
  services: z.array(z.looseObject({ name: z.string(), pid: z.int() })),
  peers: z.array(z.looseObject({
    hit: z.string(),
    state: z.string(),
    locators: z.array(z.looseObject({ address: z.string(), state: z.string(), preferred: z.boolean() })),
  })),
});
export type Status = z.infer<typeof Status>;

/** A hipnet node on a throw-away host, driven through the command line as a user would. */
export class HipNode {
  readonly host: Host;
  readonly hit: string;
  readonly config: string;
  /** The latest `hipnet up`. */
  process?: Process;

  private constructor(host: Host, hit: string) {
    this.host = host;
    this.hit = hit;
    this.config = host.path("hipnet.toml");
  }

  /** Makes a key and a configuration. The node is not started. */
  static async create(host: Host, settings: FileSettings = {}, keyType?: string): Promise<HipNode> {
    const hit = await host.run([HIPNET, "keygen", ...keyType ? ["--type", keyType] : [], "host.pem"]);
    const node = new HipNode(host, hit.trim());
    Deno.writeTextFileSync(node.config, stringify({ key: "host.pem", state_dir: "state", ...settings }));
    return node;
  }

  get name(): string {
    return this.host.name;
  }

  get log(): string {
    return this.process?.output ?? "";
  }

  /** This node as an entry of another's `peers`, at its host's present address unless `more` says otherwise. */
  asPeer(more: FileSettings = {}): FileSettings {
    return { name: this.name, hit: this.hit, addresses: [this.host.address], ...more };
  }

  /** Replaces these top-level settings in the file. A running node needs `cli("reload")` after it. */
  configure(settings: FileSettings): void {
    Deno.writeTextFileSync(this.config, stringify({ ...parse(Deno.readTextFileSync(this.config)), ...settings }));
  }

  /** Runs `hipnet up`, and waits until packets can flow. */
  async start(env?: Record<string, string>): Promise<void> {
    this.process = this.host.spawn(this.command("up"), { env });
    await this.process.waitFor(/hipnet ready/, 60_000);
  }

  stop(signal: Deno.Signal = "SIGTERM"): Promise<Outcome> {
    if (!this.process) throw new Error(`${this.name} was never started`);
    return this.process.stop(signal);
  }

  /** The words of a hipnet command for this node, for `Host.try` and `Host.spawn`. */
  command(...args: string[]): string[] {
    return [HIPNET, ...args, "-c", this.config];
  }

  /** Runs a hipnet command, and returns its standard output. Throws if it fails. */
  cli(...args: string[]): Promise<string> {
    return this.host.run(this.command(...args));
  }

  async status(): Promise<Status> {
    return Status.parse(JSON.parse(await this.cli("status", "--json")));
  }

  /** What `status` says of one peer. */
  async peer({ hit }: { hit: string }): Promise<Status["peers"][number] | undefined> {
    return (await this.status()).peers.find((peer) => peer.hit === hit);
  }
}
