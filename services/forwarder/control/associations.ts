import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, concatBytes } from "@noble/hashes/utils.js";
import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { Sa, setSas } from "../../../shared/bus/contract/forwarder.ts";
import type { pathsChosen } from "../../../shared/bus/contract/mobility.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { PeerList } from "../../../shared/config/peer_list.ts";
import { parsePortRule } from "../../../shared/config/sections/forwarder.ts";
import { icvBytes } from "../../../shared/esp/esp_transform.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { type Path, pathId } from "../../../shared/net/path.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { u32 } from "../../../shared/wire/bytes.ts";
import type { Planes } from "../machine.ts";
import type { Access, RouteSpec, SaSpec } from "../orders.ts";
import { SPI_AND_SEQUENCE_BYTES } from "../packet/esp_format.ts";
import { COUNTER_BYTES, Ledger, LEDGER_BYTES } from "../plane/ledger.ts";
import { WINDOW_BYTES } from "../plane/replay_window.ts";
import { leadsIntoTunnel } from "./addressing.ts";

export const MAX_ASSOCIATIONS = 65_536;
/** Remembered in case they are needed after all: counters of removed SAs, and paths for exchanges not seen yet. */
const MAX_REMEMBERED = 4096;
/** For the path of the base exchange, until mobility has chosen. */
const FIRST_SILENCE_AFTER: Millis = 1000;

type Choice = BodyOf<typeof pathsChosen>;

/** The control thread's record of an association. */
export interface Entry {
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
  /** The configuration let the peer in when it was last looked at. */
  admitted: boolean;
  streamPort?: number;
  /** The bytes that `traffic` has told of. */
  reportedSent: number;
  reportedReceived: number;
  /** The way back for the newest data, once that has differed from the path in use. */
  sourcePath?: Path;
  doubtedAt?: Millis;
}

function remember<Value>(table: Map<string, Value>, name: string, value: Value): void {
  table.delete(name);
  table.set(name, value);
  if (table.size > MAX_REMEMBERED) table.delete(table.keys().next().value!);
}

/** Joins signaling's SAs, mobility's paths and the configuration's access rules, and hands them to the packet threads. */
export class Associations {
  readonly #entries = new Map<string, Entry>();
  readonly #inboundSpis = new Set<number>();
  readonly #byOutboundSpi = new Map<number, Entry[]>();
  readonly #retiredCounters = new Map<string, SharedArrayBuffer>();
  readonly #earlyChoices = new Map<string, Choice>();

  constructor(private readonly context: Context, private readonly planes: Planes) {}

  get size(): number {
    return this.#entries.size;
  }

  get(key: AssociationKey): Entry | undefined {
    return this.#entries.get(associationId(key));
  }

  all(): Iterable<Entry> {
    return this.#entries.values();
  }

  sendingOn(spi: number): readonly Entry[] {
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
      return this.planes.tellAll({ kind: "remove", key: entry.key });
    }
    if (entry.exchange !== body.exchange) {
      Object.assign(entry, { exchange: body.exchange, chosen: false, routes: [] });
      entry.signalingPath = entry.sourcePath = undefined;
      entry.access = this.#accessOf(entry.key.peer);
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
    if (entry?.exchange !== choice.exchange) return remember(this.#earlyChoices, associationId(choice), choice);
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
      const access = cutOff ? "nothing" : this.#accessOf(entry.key.peer);
      entry.admitted = admitted;
      if (JSON.stringify(access) === JSON.stringify(entry.access)) continue;
      entry.access = access;
      this.push(entry);
    }
  }

  push({ key, ledger, inbound, outbound, routes, access, streamPort }: Entry): void {
    const spec = { ...key, ledger: ledger.memory, inbound, outbound, routes, access, streamPort };
    this.planes.tellAll({ kind: "association", spec });
  }

  #add({ local, peer, exchange }: BodyOf<typeof setSas>): Entry | undefined {
    if (this.size >= MAX_ASSOCIATIONS) return void this.context.counters.drop("too-many-associations");
    const entry: Entry = {
      key: { local, peer },
      ledger: new Ledger(new SharedArrayBuffer(LEDGER_BYTES), false),
      exchange,
      inbound: [],
      outbound: [],
      routes: [],
      chosen: false,
      access: this.#accessOf(peer),
      admitted: PeerList.of(this.context.settings).admits(peer),
      reportedSent: 0,
      reportedReceived: 0,
    };
    this.#entries.set(associationId(entry.key), entry);
    return entry;
  }

  #accessOf(peer: Hit): Access {
    const peers = PeerList.of(this.context.settings);
    if (!peers.admits(peer)) return [];
    return peers.byHit(peer)?.ports?.flatMap((text) => parsePortRule(text) ?? []) ?? "everything";
  }

  #setRoutes(entry: Entry, routes: readonly RouteSpec[]): void {
    const mtus = new Map(entry.routes.map(({ path, mtu }) => [pathId(path), mtu]));
    entry.routes = routes
      .filter(({ path }) => !leadsIntoTunnel(path, this.context))
      .map((route) => ({ ...route, mtu: mtus.get(pathId(route.path)) }));
  }

  #install(entry: Entry, inbound: readonly Sa[], outbound: readonly Sa[]): void {
    for (const { spi } of entry.inbound) this.#inboundSpis.delete(spi);
    entry.inbound = inbound.flatMap((sa) => {
      if (this.#inboundSpis.has(sa.spi)) {
        this.context.counters.drop("spi-in-use");
        return [];
      }
      const spec = this.#specOf(entry, sa, entry.inbound, () => new SharedArrayBuffer(WINDOW_BYTES));
      if (spec) this.#inboundSpis.add(sa.spi);
      return spec ?? [];
    });

    const before = entry.outbound;
    // Should keys ever come back after their SA was removed, they go on counting where they stopped.
    const counterOf = (id: string): SharedArrayBuffer =>
      this.#retiredCounters.get(id) ?? new SharedArrayBuffer(COUNTER_BYTES);
    entry.outbound = outbound.flatMap((sa) => this.#specOf(entry, sa, before, counterOf) ?? []);
    for (const { id, spi, memory } of before) {
      if (!entry.outbound.some((sa) => sa.id === id)) remember(this.#retiredCounters, id, memory);
      const others = this.sendingOn(spi).filter((other) => other !== entry);
      if (others.length > 0) this.#byOutboundSpi.set(spi, others);
      else this.#byOutboundSpi.delete(spi);
    }
    for (const { spi } of entry.outbound) this.#byOutboundSpi.set(spi, [...this.sendingOn(spi), entry]);
  }

  #specOf(
    entry: Entry,
    { pair, spi, keys }: Sa,
    held: readonly SaSpec[],
    memoryFor: (id: string) => SharedArrayBuffer,
  ): SaSpec | undefined {
    const { counters, settings, log } = this.context;
    const id = keys && bytesToHex(sha256(concatBytes(u32(spi), keys.encryption, keys.authentication)).subarray(0, 12));
    const same = held.find((sa) => id ? sa.id === id : sa.spi === spi);
    if (same) return same.pair === pair ? same : { ...same, pair };
    if (!id) return void counters.drop("sa-without-keys");
    const dialect = PeerList.of(settings).dialect(entry.key.peer);
    const suite = lookUp(espSuites, keys.suite);
    const fits = suite && keys.encryption.length === suite.keyBytes + suite.saltBytes &&
      keys.authentication.length === suite.integrityKeyBytes;
    if (!fits) {
      log.error("refused an SA whose keys do not fit its suite", { peer: entry.key.peer, suite: keys.suite });
      return void counters.drop("unusable-sa");
    }
    const headerBytes = SPI_AND_SEQUENCE_BYTES + suite.ivBytes;
    const format = { headerBytes, blockBytes: suite.blockBytes, icvBytes: icvBytes(suite, dialect) };
    return { id, pair, spi, keys, dialect, format, memory: memoryFor(id) };
  }
}
