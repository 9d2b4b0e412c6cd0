import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { Sa, setSas } from "../../../shared/bus/contract/forwarder.ts";
import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import type { pathsChosen } from "../../../shared/bus/contract/mobility.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { PeerList } from "../../../shared/config/peer_list.ts";
import { parsePortRule } from "../../../shared/config/sections/forwarder.ts";
import { type Path, pathId } from "../../../shared/net/path.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Planes } from "./machine.ts";
import type { Access, Grants, RouteSpec, SaSpec } from "../plane/orders.ts";
import { Ledger } from "../memory/ledger.ts";
import type { Addressing } from "./addressing.ts";
import { CellPool } from "./cell_pool.ts";
import { grantsOf } from "./offers.ts";
import { digestOf, profileOf, secretOf } from "./sa_specs.ts";

export const MAX_ASSOCIATIONS = 65_536;
/** The bound on two tables: the counters of removed SAs, and the paths chosen for exchanges whose SAs have not come yet. */
const MAX_REMEMBERED = 4096;
/** The `silenceAfter` of the base exchange's path, which is used until mobility has chosen. */
const FIRST_SILENCE_AFTER: Millis = 1000;

type Choice = BodyOf<typeof pathsChosen>;

/** The control thread's record of an association. */
export interface AssociationRecord {
  readonly key: AssociationKey;
  readonly ledger: Ledger;
  exchange: string;
  inbound: SaSpec[];
  outbound: SaSpec[];
  routes: (RouteSpec & { silenceReportedAt?: Millis })[];
  /** Mobility has chosen `routes`, and perhaps another path for signaling. */
  chosen: boolean;
  signalingPath?: Path;
  access: Access;
  rights?: MemberRights;
  grants?: Grants;
  /** An answer to an echo has shown that the peer passes ECN marks on. */
  ecn?: boolean;
  /** The configuration let the peer in when it was last looked at. */
  admitted: boolean;
  streamPort?: number;
  /** The byte counts as of the last `traffic` event. */
  reportedSent: number;
  reportedReceived: number;
  reportedMissing?: number;
  /** The way back for the newest data, once that has differed from the path in use. */
  sourcePath?: Path;
  /** When ICMP last made the forwarder tell signaling that the peer may have lost the association. */
  doubtedAt?: Millis;
}

/** Adds a value to a bounded table, and returns the oldest one if that had to make room. */
function remember<Value>(table: Map<string, Value>, name: string, value: Value): Value | undefined {
  table.delete(name);
  table.set(name, value);
  if (table.size <= MAX_REMEMBERED) return undefined;
  const [oldest, forgotten] = table.entries().next().value!;
  table.delete(oldest);
  return forgotten;
}

/** Joins signaling's SAs, mobility's paths and the configuration's access rules, and hands them to the packet threads. */
export class AssociationRecords {
  readonly pool: CellPool;
  readonly #entries = new Map<string, AssociationRecord>();
  readonly #inboundSpis = new Set<number>();
  readonly #byOutboundSpi = new Map<number, AssociationRecord[]>();
  readonly #retiredCounters = new Map<string, number>();
  readonly #earlyChoices = new Map<string, Choice>();

  constructor(
    private readonly context: Context,
    private readonly planes: Planes,
    private readonly addressing: Pick<Addressing, "leadsIntoTunnel">,
  ) {
    this.pool = new CellPool(planes);
  }

  get size(): number {
    return this.#entries.size;
  }

  get(key: AssociationKey): AssociationRecord | undefined {
    return this.#entries.get(associationId(key));
  }

  all(): Iterable<AssociationRecord> {
    return this.#entries.values();
  }

  /** The associations that have an outbound SA with this SPI. Peers choose them, so several may. */
  sendingOn(spi: number): readonly AssociationRecord[] {
    return this.#byOutboundSpi.get(spi) ?? [];
  }

  setSas(body: BodyOf<typeof setSas>): void {
    const { counters, instance } = this.context;
    if (body.forwarder !== instance) return counters.drop("keys-for-another-forwarder");
    const id = associationId(body);
    const empty = body.inbound.length + body.outbound.length === 0;
    const entry = this.#entries.get(id) ?? (empty ? undefined : this.#add(body));
    if (!entry) return;
    this.#install(entry, body.inbound, body.outbound);
    if (empty) {
      this.#entries.delete(id);
      this.planes.tellAll({ kind: "remove", key: entry.key });
      this.pool.giveBack(entry.ledger.cell);
      return this.pool.mark();
    }
    const isRenewed = entry.exchange !== body.exchange;
    entry.rights = body.rights;
    entry.grants = this.#grantsOf(entry);
    if (isRenewed || (body.rights && entry.access !== "nothing")) entry.access = this.#accessOf(entry);
    if (isRenewed) {
      Object.assign(entry, { exchange: body.exchange, chosen: false, routes: [], ecn: undefined });
      entry.signalingPath = entry.sourcePath = undefined;
    }
    const early = this.#earlyChoices.get(id);
    if (early?.exchange === entry.exchange) {
      this.#earlyChoices.delete(id);
      return this.choosePaths(early);
    }
    if (!entry.chosen && body.path) {
      const pair = entry.outbound[0]?.pair ?? 0;
      this.#setRoutes(entry, [{ pair, path: body.path, verified: true, silenceAfter: FIRST_SILENCE_AFTER }]);
    }
    this.push(entry);
  }

  choosePaths(choice: Choice): void {
    const entry = this.get(choice);
    if (entry?.exchange !== choice.exchange) return void remember(this.#earlyChoices, associationId(choice), choice);
    entry.chosen = true;
    entry.signalingPath = choice.signaling;
    this.#setRoutes(entry, choice.paths);
    this.push(entry);
  }

  /** A peer that is no longer admitted is cut off, but keeps its SAs so that signaling can take leave through them. */
  reload(): void {
    const peers = PeerList.of(this.context.settings);
    for (const entry of this.all()) {
      const admitted = peers.admits(entry.key.peer);
      const cutOff = !admitted && (entry.admitted || entry.access === "nothing");
      const access = cutOff ? "nothing" : this.#accessOf(entry);
      entry.admitted = admitted;
      const grants = this.#grantsOf(entry);
      if (JSON.stringify([access, grants]) === JSON.stringify([entry.access, entry.grants])) continue;
      Object.assign(entry, { access, grants });
      this.push(entry);
    }
  }

  /** Hands the record, as it now stands, to all packet threads. */
  push(entry: AssociationRecord): void {
    const { key, ledger, inbound, outbound, routes, grants, streamPort, rights, admitted } = entry;
    // A guest may be a revoked host, so only its letters pass.
    const access = rights?.memberships.length === 0 && !admitted ? "nothing" : entry.access;
    // No host that can be a member is too old for ECN.
    const ecn = entry.ecn || Boolean(rights?.memberships.length);
    const spec = { ...key, ledger: ledger.cell, inbound, outbound, routes, access, grants, streamPort, ecn };
    this.planes.tellAll({ kind: "association", spec });
    this.pool.mark();
  }

  #add({ local, peer, exchange }: BodyOf<typeof setSas>): AssociationRecord | undefined {
    if (this.size >= MAX_ASSOCIATIONS) return void this.context.counters.drop("too-many-associations");
    const entry: AssociationRecord = {
      key: { local, peer },
      ledger: new Ledger(this.pool.cells, this.pool.take(), false),
      exchange,
      inbound: [],
      outbound: [],
      routes: [],
      chosen: false,
      access: this.#accessOf({ key: { local, peer } }),
      admitted: PeerList.of(this.context.settings).admits(peer),
      reportedSent: 0,
      reportedReceived: 0,
    };
    this.#entries.set(associationId(entry.key), entry);
    return entry;
  }

  /** The settings win over what a network's policy says. */
  #accessOf({ key: { peer }, rights }: Pick<AssociationRecord, "key" | "rights">): Access {
    const peers = PeerList.of(this.context.settings);
    if (!peers.admits(peer)) return rights?.ports ?? [];
    return peers.byHit(peer)?.ports?.flatMap((text) => parsePortRule(text) ?? []) ?? "everything";
  }

  /** Here too the settings win, but `allow = "any"` gives no routing. */
  #grantsOf({ key: { peer }, rights }: AssociationRecord): Grants | undefined {
    if (PeerList.of(this.context.settings).names(peer)) return "offers";
    return rights?.routed && grantsOf(rights.routed);
  }

  #setRoutes(entry: AssociationRecord, routes: readonly RouteSpec[]): void {
    const mtus = new Map(entry.routes.map(({ path, mtu }) => [pathId(path), mtu]));
    entry.routes = routes
      .filter(({ path }) => !this.addressing.leadsIntoTunnel(path))
      .map((route) => ({ ...route, mtu: mtus.get(pathId(route.path)) }));
  }

  /** The arrays are sliced because `flatMap` leaves spare room in them, which every association would pay for. */
  #install(entry: AssociationRecord, inbound: readonly Sa[], outbound: readonly Sa[]): void {
    const { inbound: wasInbound, outbound: wasOutbound } = entry;
    const isGone = (sa: SaSpec, now: SaSpec[]): boolean => !now.some(({ cell }) => cell === sa.cell);
    for (const { spi } of wasInbound) this.#inboundSpis.delete(spi);
    entry.inbound = inbound.flatMap((sa) => {
      if (this.#inboundSpis.has(sa.spi)) {
        this.context.counters.drop("spi-in-use");
        return [];
      }
      const spec = this.#specOf(entry, sa, wasInbound, () => this.pool.take());
      if (spec) this.#inboundSpis.add(sa.spi);
      return spec ?? [];
    }).slice();
    for (const sa of wasInbound) if (isGone(sa, entry.inbound)) this.pool.giveBack(sa.cell);

    entry.outbound = outbound.flatMap((sa) =>
      this.#specOf(entry, sa, wasOutbound, (secret) => this.#counterFor(secret)) ?? []
    ).slice();
    for (const sa of wasOutbound) {
      const forgotten = isGone(sa, entry.outbound)
        ? remember(this.#retiredCounters, digestOf(sa.secret), sa.cell)
        : undefined;
      if (forgotten !== undefined) this.pool.giveBack(forgotten);
      const others = this.sendingOn(sa.spi).filter((other) => other !== entry);
      if (others.length > 0) this.#byOutboundSpi.set(sa.spi, others);
      else this.#byOutboundSpi.delete(sa.spi);
    }
    for (const { spi } of entry.outbound) this.#byOutboundSpi.set(spi, this.sendingOn(spi).concat(entry));
  }

  /** Should keys ever come back after their SA was removed, they go on counting where they stopped. */
  #counterFor(secret: string): number {
    const digest = digestOf(secret);
    const cell = this.#retiredCounters.get(digest);
    this.#retiredCounters.delete(digest);
    return cell ?? this.pool.take();
  }

  #specOf(
    entry: AssociationRecord,
    { pair, spi, keys }: Sa,
    held: readonly SaSpec[],
    cellFor: (secret: string) => number,
  ): SaSpec | undefined {
    const { counters, settings, log } = this.context;
    const secret = keys && secretOf(keys);
    const same = held.find((sa) => secret ? sa.secret === secret : sa.spi === spi);
    if (same) return same.pair === pair && same.spi === spi ? same : { ...same, pair, spi };
    if (!secret) return void counters.drop("sa-without-keys");
    const profile = profileOf(keys, PeerList.of(settings).dialect(entry.key.peer));
    if (profile) return { pair, spi, secret, profile, cell: cellFor(secret) };
    log.error("refused an SA whose keys do not fit its suite", { peer: entry.key.peer, suite: keys.suite });
    return void counters.drop("unusable-sa");
  }
}
