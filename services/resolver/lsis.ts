import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { LSIS_PER_MESSAGE, setLsis } from "../../shared/bus/contract/resolver.ts";
import { associationChanged, identities } from "../../shared/bus/contract/signaling.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { type Lsi, LsiPool } from "../../shared/net/lsi.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { type LsiEntry, type LsiJournal, LsiTable } from "./lsi_table.ts";

/** How often the journal is compared with the table, so that one that was removed or damaged is written again. */
const JOURNAL_CHECK_INTERVAL = seconds(10);

/** Gives an LSI to every HIT that a program may meet, and keeps the forwarder told. */
export class Lsis {
  readonly table: LsiTable;
  readonly #context: Context;
  #own: Hit[] = [];
  /** The peers that have an association and an LSI. */
  readonly #associated = new Set<Hit>();

  constructor(context: Context, journal: LsiJournal, ownLsi: (lsi: Lsi) => void) {
    this.#context = context;
    const inUse = (hit: Hit): boolean =>
      this.#own.includes(hit) || this.#associated.has(hit) || !!PeerList.of(context.settings).byHit(hit);
    this.table = new LsiTable(new LsiPool(context.settings.lsi_prefix), journal, inUse);
    this.table.assign(this.#listed());
    this.#checkJournal();

    context.bus.on(identities, (body) => {
      const [first] = this.assign(this.#own = body.identities.map(({ hit }) => hit));
      if (first) ownLsi(first.lsi);
    });
    context.bus.on(associationChanged, ({ peer, session }) => {
      if (!session) this.#associated.delete(peer);
      else if (PeerList.of(context.settings).byHit(peer) && this.table.byHit(peer)) this.#associated.add(peer);
      else if (!this.#associated.has(peer) && this.assign([peer]).length > 0) this.#associated.add(peer);
    });
    context.bus.on(hello, ({ service, instance }) => {
      // Ends of associations may have been missed. Signaling now reports those that remain.
      if (instance === context.instance) this.#associated.clear();
      if (instance !== context.instance && service !== "forwarder") return;
      this.table.catchUp();
      this.#tell([...this.table.entries()]);
    });
  }

  assignListed(): void {
    this.assign(this.#listed());
  }

  /** `name` is the domain name under which the HITs were found. */
  assign(hits: readonly Hit[], name?: string): LsiEntry[] {
    const entries = this.table.assign(hits, name);
    if (entries.length < hits.length) this.#context.counters.drop("no-free-lsi", hits.length - entries.length);
    this.#tell(entries);
    return entries;
  }

  #checkJournal(): void {
    this.#context.clock.after(JOURNAL_CHECK_INTERVAL, () => this.#checkJournal());
    this.table.catchUp();
  }

  /** Room is left for the node's own HITs, up to two for each identity, which are announced later. */
  #listed(): Hit[] {
    const { peers, identities } = this.#context.settings;
    return peers.slice(0, Math.max(0, this.table.capacity - 2 * (1 + identities.length))).map(({ hit }) => hit);
  }

  #tell(entries: LsiEntry[]): void {
    for (let start = 0; start < entries.length; start += LSIS_PER_MESSAGE) {
      const lsis = entries.slice(start, start + LSIS_PER_MESSAGE).map(({ hit, lsi }) => ({ hit, lsi }));
      this.#context.bus.send(setLsis, { lsis });
    }
  }
}
