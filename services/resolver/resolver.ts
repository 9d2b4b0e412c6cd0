import type { Answer } from "../../shared/bus/bus.ts";
import { type Resolution, resolveName, resolverStatus } from "../../shared/bus/contract/resolver.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import { Directory } from "../../shared/dns/directory.ts";
import type { DnsHost } from "../../shared/dns/dns_host.ts";
import { parseIp } from "../../shared/net/ip.ts";
import type { Lsi } from "../../shared/net/lsi.ts";
import type { Context, Service } from "../../shared/runtime/context.ts";
import { LocalServer } from "./local_server.ts";
import type { LsiJournal } from "./lsi_table.ts";
import { Lsis } from "./lsis.ts";
import { MemberNames } from "./member_names.ts";
import { PeerFinder } from "./peer_finder.ts";
import { StubCheck } from "./stub_check.ts";

/** Where the local DNS server listens, or why it does not. */
export type ServerState = Pick<ReplyOf<typeof resolverStatus>, "listening" | "problem">;

export interface ResolverHost {
  readonly dns: DnsHost;
  readonly journal: LsiJournal;
  serverState(): ServerState;
  /** Is told the LSI of the node's first identity, which programs send from. */
  ownLsi(lsi: Lsi): void;
}

/** Name ↔ HIT ↔ LSI ↔ locators. */
export class Resolver implements Service {
  /** To be given the queries that arrive at `dns.listen`. */
  readonly server: LocalServer;
  readonly #directory: Directory;
  readonly #lsis: Lsis;
  readonly #peers: PeerFinder;

  constructor(context: Context, host: ResolverHost) {
    this.#lsis = new Lsis(context, host.journal, (lsi) => host.ownLsi(lsi));
    const { table } = this.#lsis;
    this.#directory = new Directory(context, host.dns, (hit) => table.byHit(hit)?.names ?? []);
    this.#peers = new PeerFinder(context, this.#directory, table);
    this.server = new LocalServer(context, this.#directory, this.#lsis, new MemberNames(context));
    // Notes the system's servers now, in case its configuration is about to name hipnet alone.
    this.#directory.client.system.upstream();

    const stub = new StubCheck(context, host.dns);
    context.bus.serve(resolveName, ({ name }, answer) => this.#resolve(name.trim(), answer));
    context.bus.serve(resolverStatus, ({ hits }, answer) => {
      table.catchUp();
      const lsis = hits.flatMap((hit) => table.byHit(hit) ?? []).map(({ hit, lsi }) => ({ hit, lsi }));
      const upstream = this.#directory.client.system.upstream();
      stub.reachesHipnet((systemdResolved) => answer.ok({ lsis, upstream, systemdResolved, ...host.serverState() }));
    });
  }

  reload(): void {
    this.#lsis.assignListed();
    this.#peers.followServers();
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
