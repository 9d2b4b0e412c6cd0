import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { hitToBytes } from "../../../shared/net/hit.ts";
import type { Path } from "../../../shared/net/path.ts";
import type { Millis, Timer } from "../../../shared/runtime/clock.ts";
import type { Access, AssociationSpec, SaSpec } from "../orders.ts";
import type { Addresses } from "../packet/build.ts";
import { sumOf } from "../packet/checksum.ts";
import { copyFormat, type EspFormat } from "../packet/esp_format.ts";
import { MAX_IP_BYTES, Protocol } from "../packet/headers.ts";
import { endsOf, sameEnds } from "./ends.ts";
import type { EspCipher } from "./environment.ts";
import { Ledger } from "./ledger.ts";
import { HEARD_AT, ReplayWindow } from "./replay_window.ts";
import { Route } from "./route.ts";

// What the fast path reads is copied out of the orders, whose shapes vary, so that optimised code meets only one.

class Sa {
  readonly pair: number;
  readonly format: EspFormat;
  /** Made when the first packet comes, since most of a large node's SAs are idle on most threads. */
  cipher: EspCipher | undefined;

  constructor(readonly spec: SaSpec) {
    this.pair = spec.pair;
    this.format = copyFormat(spec.format);
  }
}

export class OutboundSa extends Sa {
  readonly counter: Float64Array = new Float64Array(this.spec.memory);
}

export class InboundSa extends Sa {
  readonly window: ReplayWindow = new ReplayWindow(this.spec.memory);

  constructor(spec: SaSpec, readonly association: Association) {
    super(spec);
  }
}

/** A path that an association's data takes. */
export class DataRoute extends Route {
  verified = false;
  follows = false;
  /** Set on a route that goes where the peer's data now comes from: the one that mobility chose. */
  chosen: DataRoute | undefined;
  /** Set while its source address is gone: the same way from the address that took its place. */
  detour: Route | undefined;
  silenceAfter: Millis = NaN;
  /** What ICMP or probing has found. */
  mtu = 0;
  /** When the sending began that nothing has answered yet, and what `Association.heard` was then. */
  unansweredSince: Millis = -Infinity;
  heard = -1;
  silenceTimer: Timer | undefined;
  mtuCheckedAt: Millis = -Infinity;

  constructor(readonly association: Association, path: Path, readonly pair: number, public sa: OutboundSa) {
    super(path, Protocol.ESP);
  }
}

/** Where `Association.hits` has each HIT. */
export const LOCAL = 0;
export const PEER = 4;

/** One packet thread's view of an association. */
export class Association {
  readonly key: AssociationKey;
  readonly hits = new Int32Array(8);
  /** What both HITs add to a pseudo header. */
  readonly hitSum: number;
  readonly ledger: Ledger;
  inbound: InboundSa[] = [];
  outbound: OutboundSa[] = [];
  routes: DataRoute[] = [];
  access: Access = "nothing";
  streamPort = -1;
  /** Packets are held for it, and new ones must queue behind them. */
  waiting = false;
  sourceReportedAt: Millis = -Infinity;
  /** The hash of both HITs, and the next association that has the same. */
  tag = 0;
  sameTag: Association | undefined;
  /** Both LSIs, or 0, as of the LSI table's `version`. */
  localLsi = 0;
  peerLsi = 0;
  lsiVersion = -1;

  constructor({ local, peer, ledger }: AssociationSpec, shared: boolean) {
    const bytes = Uint8Array.of(...hitToBytes(local), ...hitToBytes(peer));
    this.key = { local, peer };
    this.hits.set(new Int32Array(bytes.buffer));
    this.hitSum = sumOf(bytes);
    this.ledger = new Ledger(ledger, shared);
  }

  /** The addresses of a packet to the peer. */
  outgoing(): Addresses {
    const bytes = new Uint8Array(this.hits.slice().buffer);
    return { source: bytes.subarray(0, 16), target: bytes.subarray(16) };
  }

  /** Changes whenever anything but a probe arrives on the pair, on any thread. */
  heard(pair: number): number {
    let total = 0;
    for (let i = 0; i < this.inbound.length; i++) {
      if (this.inbound[i].pair === pair) total += this.inbound[i].window.words[HEARD_AT];
    }
    return total;
  }

  outboundFor(pair: number): OutboundSa | undefined {
    return this.outbound.find((sa) => sa.pair === pair) ?? this.outbound[0];
  }

  /** Keeps the state of the SAs and routes that stay, and frees the others. */
  update(spec: Omit<AssociationSpec, keyof AssociationKey | "ledger">): void {
    this.access = spec.access;
    this.streamPort = spec.streamPort ?? -1;
    this.inbound = reconcile(this.inbound, spec.inbound, (spec) => new InboundSa(spec, this));
    this.outbound = reconcile(this.outbound, spec.outbound, (spec) => new OutboundSa(spec));
    const before = this.routes;
    this.routes = [];
    for (const { pair, path, verified, silenceAfter, mtu, follow } of this.outbound.length > 0 ? spec.routes : []) {
      const sa = this.outboundFor(pair)!;
      const ends = endsOf(path);
      const route = before.find((old) => old.pair === pair && sameEnds(old.ends, ends)) ??
        new DataRoute(this, path, pair, sa);
      const state = {
        sa,
        verified,
        silenceAfter,
        mtu: mtu ?? MAX_IP_BYTES,
        follows: follow === true,
        chosen: undefined,
      };
      this.routes.push(Object.assign(route, state));
    }
    for (const route of before) if (!this.routes.includes(route)) route.silenceTimer?.cancel();
  }
}

function reconcile<Kind extends Sa>(
  held: Kind[],
  wanted: readonly SaSpec[],
  install: (spec: SaSpec) => Kind,
): Kind[] {
  const same = (sa: Sa, spec: SaSpec): boolean => sa.spec.id === spec.id && sa.pair === spec.pair;
  const result = Array.from(wanted, (spec) => held.find((sa) => same(sa, spec)) ?? install(spec));
  for (const sa of held) {
    if (result.includes(sa)) continue;
    sa.cipher?.free();
    sa.cipher = undefined;
  }
  return result;
}
