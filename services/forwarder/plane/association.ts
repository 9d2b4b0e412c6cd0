import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { hitToBytes } from "../../../shared/net/hit.ts";
import type { Millis, Timer } from "../../../shared/runtime/clock.ts";
import type { Access, AssociationSpec, RouteSpec, SaSpec } from "../orders.ts";
import type { Addresses } from "../packet/build.ts";
import { sumOf } from "../packet/checksum.ts";
import { Protocol } from "../packet/headers.ts";
import { endsOf, sameEnds } from "./ends.ts";
import type { EspCipher } from "./environment.ts";
import { Ledger } from "./ledger.ts";
import { HEARD_AT, ReplayWindow } from "./replay_window.ts";
import { Route } from "./route.ts";

/** A cipher is made when its first packet comes, since most of a large node's SAs are idle on most threads. */
export interface OutboundSa {
  readonly spec: SaSpec;
  readonly counter: Float64Array;
  cipher: EspCipher | undefined;
}

export interface InboundSa {
  readonly spec: SaSpec;
  readonly association: Association;
  readonly window: ReplayWindow;
  cipher: EspCipher | undefined;
}

/** A path that an association's data takes. */
export class DataRoute extends Route {
  /** When the sending began that nothing has answered yet, and what `Association.heard` was then. */
  unansweredSince: Millis = -1;
  heard = -1;
  silenceTimer: Timer | undefined;
  mtuCheckedAt: Millis = -Infinity;

  constructor(readonly association: Association, public spec: RouteSpec, public sa: OutboundSa) {
    super(spec.path, Protocol.ESP);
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
      if (this.inbound[i].spec.pair === pair) total += this.inbound[i].window.words[HEARD_AT];
    }
    return total;
  }

  outboundFor(pair: number): OutboundSa | undefined {
    return this.outbound.find((sa) => sa.spec.pair === pair) ?? this.outbound[0];
  }

  /** Keeps the state of the SAs and routes that stay, and frees the others. */
  update(spec: Omit<AssociationSpec, keyof AssociationKey | "ledger">): void {
    this.access = spec.access;
    this.streamPort = spec.streamPort ?? -1;
    this.inbound = reconcile(this.inbound, spec.inbound, (spec) => ({
      spec,
      association: this,
      window: new ReplayWindow(spec.memory),
      cipher: undefined,
    }));
    this.outbound = reconcile(this.outbound, spec.outbound, (spec) => ({
      spec,
      counter: new Float64Array(spec.memory),
      cipher: undefined,
    }));
    const before = this.routes;
    this.routes = this.outbound.length === 0 ? [] : spec.routes.map((wanted) => {
      const sa = this.outboundFor(wanted.pair)!;
      const ends = endsOf(wanted.path);
      const route = before.find((old) => old.spec.pair === wanted.pair && sameEnds(old.ends, ends));
      return route ? Object.assign(route, { spec: wanted, sa }) : new DataRoute(this, wanted, sa);
    });
    for (const route of before) if (!this.routes.includes(route)) route.silenceTimer?.cancel();
  }
}

function reconcile<Sa extends InboundSa | OutboundSa>(
  held: Sa[],
  wanted: readonly SaSpec[],
  install: (spec: SaSpec) => Sa,
): Sa[] {
  const same = (sa: Sa, spec: SaSpec): boolean => sa.spec.id === spec.id && sa.spec.pair === spec.pair;
  const result = wanted.map((spec) => held.find((sa) => same(sa, spec)) ?? install(spec));
  for (const sa of held) {
    if (result.includes(sa)) continue;
    sa.cipher?.free();
    sa.cipher = undefined;
  }
  return result;
}
