import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { locate, located } from "../../shared/bus/contract/resolver.ts";
import type { BodyOf } from "../../shared/bus/declare.ts";
import { parseAddress } from "../../shared/config/address.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import type { Directory } from "../../shared/dns/directory.ts";
import type { Whereabouts } from "../../shared/dns/search.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { seconds, Timers } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import type { LsiTable } from "./lsi_table.ts";

/** A server's name is looked up again when its TTL runs out, but within these bounds. */
const MIN_REFRESH = seconds(1);
const MAX_REFRESH = seconds(60);
const MAX_RETRY = seconds(5);

/** Tells signaling where HITs are, and follows the names of this host's rendezvous servers. */
export class PeerFinder {
  readonly #context: Context;
  readonly #directory: () => Directory;
  readonly #table: LsiTable;
  readonly #timers: Timers<Hit>;
  /** Counts calls of `followServers`, so that a look-up from before the latest can see that it is no longer wanted. */
  #round = 0;

  constructor(context: Context, directory: () => Directory, table: LsiTable) {
    this.#context = context;
    this.#directory = directory;
    this.#table = table;
    this.#timers = new Timers(context.clock);
    context.bus.on(locate, (question) => this.#locate(question));
    context.bus.on(hello, ({ instance }) => instance === context.instance && this.followServers());
  }

  followServers(): void {
    const { settings } = this.#context;
    this.#round++;
    this.#timers.cancelAll();
    for (const name of settings.rendezvous.register_with) {
      const server = PeerList.of(settings).byName(name);
      if (server?.addresses.some((text) => "host" in parseAddress(text))) this.#follow(server.hit, {});
    }
  }

  #locate({ peer, leads }: BodyOf<typeof locate>): void {
    this.#table.catchUp();
    const fromLeads = leads && !this.#table.byHit(peer)?.names.length;
    let told: string | undefined;
    const report = (found: Whereabouts): void => {
      const news = JSON.stringify([found.addresses, found.servers, found.complete]);
      if (news !== told) this.#tell(peer, found, fromLeads);
      told = news;
    };
    if (fromLeads) this.#directory().follow(leads, report);
    else this.#directory().locate(peer, report);
  }

  #follow(server: Hit, last: { addresses?: string; problem?: string; retry?: number }): void {
    const { clock, log } = this.#context;
    const round = this.#round;
    this.#directory().locate(server, (found) => {
      if (round !== this.#round || !found.complete) return;
      const addresses = found.addresses.map(({ address }) => address).sort().join();
      if (addresses && addresses !== last.addresses) this.#tell(server, found);
      const [problem] = found.problems;
      if (problem && !last.problem) log.warn("cannot look a rendezvous server up; still trying", { cause: problem });
      const retry = problem || !addresses ? Math.min(2 * (last.retry ?? MIN_REFRESH / 2), MAX_RETRY) : undefined;
      const delay = retry ?? Math.min(Math.max(found.expires - clock.now(), MIN_REFRESH), MAX_REFRESH);
      this.#timers.set(server, delay, () => this.#follow(server, { addresses, problem, retry }));
    });
  }

  #tell(peer: Hit, { addresses, servers, complete }: Whereabouts, fromLeads?: boolean): void {
    const name = PeerList.of(this.#context.settings).byHit(peer)?.name ?? this.#table.byHit(peer)?.names[0];
    this.#context.bus.send(located, { peer, name, addresses, servers, complete, fromLeads });
  }
}
