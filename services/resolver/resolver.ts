import type { Answer } from "../../shared/bus/bus.ts";
import { type Resolution, resolveName, resolverStatus } from "../../shared/bus/contract/resolver.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import { Directory } from "../../shared/dns/directory.ts";
import type { DnsHost } from "../../shared/dns/dns_host.ts";
import { parseIp } from "../../shared/net/ip.ts";
import type { Context, Service } from "../../shared/runtime/context.ts";
import { LocalServer } from "./local_server.ts";
import { Locator } from "./locator.ts";
import type { LsiJournal } from "./lsi_table.ts";
import { Lsis } from "./lsis.ts";

/** How programs reach the local DNS server. */
export type Reach = Pick<ReplyOf<typeof resolverStatus>, "listening" | "problem" | "systemdResolved">;

export interface ResolverHost {
  readonly dns: DnsHost;
  readonly journal: LsiJournal;
  reach(): Reach;
}

/** Name ↔ HIT ↔ LSI ↔ locators. */
export class Resolver implements Service {
  /** To be given the queries that arrive at `dns.listen`. */
  readonly server: LocalServer;
  readonly #directory: Directory;
  readonly #lsis: Lsis;
  readonly #locator: Locator;

  constructor(context: Context, host: ResolverHost) {
    this.#lsis = new Lsis(context, host.journal);
    const { table } = this.#lsis;
    this.#directory = new Directory(context, host.dns, (hit) => table.byHit(hit)?.names ?? []);
    this.#locator = new Locator(context, this.#directory, table);
    this.server = new LocalServer(context, this.#directory, this.#lsis);
    // Notes the system's servers now, in case its configuration is about to name hipnet alone.
    this.#directory.client.system.upstream();

    context.bus.serve(resolveName, ({ name }, answer) => this.#resolve(name.trim(), answer));
    context.bus.serve(resolverStatus, ({ hits }, answer) => {
      table.catchUp();
      const lsis = hits.flatMap((hit) => table.byHit(hit) ?? []).map(({ hit, lsi }) => ({ hit, lsi }));
      answer.ok({ lsis, upstream: this.#directory.client.system.upstream(), ...host.reach() });
    });
    context.ready();
  }

  reload(): void {
    this.#lsis.assignListed();
    this.#locator.followServers();
  }

  #resolve(text: string, answer: Answer<Resolution>): void {
    const { table } = this.#lsis;
    table.catchUp();
    const address = parseIp(text);
    this.#directory.resolve((address && table.byLsi(address)?.hit) ?? text, (resolved) => {
      if ("problem" in resolved) return answer.fail(resolved.problem);
      const fromDns = resolved.hosts.filter(({ source }) => source !== "configuration");
      this.#lsis.assign(fromDns.map(({ hit }) => hit), resolved.name);
      answer.ok({ ...resolved, hosts: resolved.hosts.map((host) => ({ ...host, lsi: table.byHit(host.hit)?.lsi })) });
    });
  }
}
