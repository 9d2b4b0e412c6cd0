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
  /** Stays outside the exit, for finding peers while there is one. */
  readonly ownDns?: DnsHost;
  readonly journal: LsiJournal;
  serverState(): ServerState;
  /** Is told the LSI of the node's first identity, which programs send from. */
  ownLsi(lsi: Lsi): void;
}

/** Name ↔ HIT ↔ LSI ↔ locators. */
export class Resolver implements Service {
  /** To be given the queries that arrive at `dns.listen`. */
  readonly server: LocalServer;
  /** The same for the queries of those who use this host as their exit. It has bounds of its own. */
  readonly exitServer: LocalServer;
  readonly #directory: Directory;
  readonly #lsis: Lsis;
  readonly #peers: PeerFinder;

  constructor(context: Context, host: ResolverHost) {
    this.#lsis = new Lsis(context, host.journal, (lsi) => host.ownLsi(lsi));
    const { table } = this.#lsis;
    const directory = (dns: DnsHost): Directory => new Directory(context, dns, (hit) => table.byHit(hit)?.names ?? []);
    const [own, members] = [directory(host.ownDns ?? host.dns), new MemberNames(context)];
    this.#directory = directory(host.dns);
    this.#peers = new PeerFinder(context, () => context.settings.routing.exit ? own : this.#directory, table);
    this.server = new LocalServer(context, this.#directory, this.#lsis, members);
    this.exitServer = new LocalServer(context, directory(host.dns), this.#lsis, members, true);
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
