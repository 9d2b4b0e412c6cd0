import type { AssociationKey } from "../../../../shared/bus/contract/association_key.ts";
import { hitToBytes } from "../../../../shared/net/hit.ts";
import { type Path, pathId } from "../../../../shared/net/path.ts";
import type { Millis, Timer } from "../../../../shared/runtime/clock.ts";
import type { Access, AssociationSpec, Grants, SaSpec } from "../orders.ts";
import type { Addresses } from "../../packet/build.ts";
import { sumOf } from "../../packet/checksum.ts";
import { MAX_IP_BYTES, Protocol } from "../../packet/headers.ts";
import type { Cells } from "../../memory/cells.ts";
import { endsOf, sameEnds } from "../../memory/ends.ts";
import { Ledger } from "../../memory/ledger.ts";
import { ReplayWindow } from "../../memory/replay_window.ts";
import { Route } from "../route.ts";
import { type Ciphers, OutboundSa, Sa } from "./sas.ts";

/** An inbound SA knows its association, so that one look-up by SPI finds both. */
export class InboundSa extends Sa {
  readonly window: ReplayWindow;

  constructor(spec: SaSpec, cells: Cells, readonly association: PlaneAssociation) {
    super(spec);
    this.window = new ReplayWindow(cells, spec.cell);
  }
}

/** A path that an association's data takes. */
export class DataRoute extends Route {
  verified = false;
  /** The packet threads may follow a move of either end by themselves. */
  follows = false;
  dead = false;
  stalled = false;
  /** On a route that has followed the peer's data to a new address, the route that mobility had chosen. */
  chosen: DataRoute | undefined;
  /** While this route's source address is gone, the same route from the address that took its place. */
  detour: Route | undefined;
  silenceAfter: Millis = NaN;
  /** The path's MTU, as ICMP or probing has found it. */
  mtu = 0;
  /** When the sending began that nothing has answered yet, and what `PlaneAssociation.heard` was then. */
  unansweredSince: Millis = -Infinity;
  heard = -1;
  silenceTimer: Timer | undefined;
  mtuCheckedAt: Millis = -Infinity;

  constructor(readonly association: PlaneAssociation, path: Path, readonly pair: number, public sa: OutboundSa) {
    super(path, Protocol.ESP);
  }
}

/** The index of the first word of each HIT in `PlaneAssociation.hits`. */
export const LOCAL = 0;
export const PEER = 4;

/** One packet thread's view of an association. */
export class PlaneAssociation {
  readonly key: AssociationKey;
  readonly hits = new Int32Array(8);
  /** The sum of both HITs, for the pseudo header of a checksum. */
  readonly hitSum: number;
  readonly ledger: Ledger;
  inbound: InboundSa[] = [];
  outbound: OutboundSa[] = [];
  routes: DataRoute[] = [];
  access: Access = "nothing";
  grants: Grants | undefined;
  /** The peer passes ECN marks on, and if not, when the control thread was last asked to find out. */
  ecn = false;
  ecnWantedAt: Millis = -Infinity;
  /** The TCP port on which this host listens for signaling, which the filter always opens, or -1. */
  streamPort = -1;
  /** Packets are held for this association, and new ones must queue behind them. */
  waiting = false;
  sourceReportedAt: Millis = -Infinity;
  /** When `needsSignOfLife` is next asked, and the ledger's byte counts when it last was. */
  signOfLifeAt: Millis = -Infinity;
  sentBefore = 0;
  receivedBefore = 0;
  /** The hash of both HITs, and the next association that has the same. */
  tag = 0;
  sameTag: PlaneAssociation | undefined;
  /** Both LSIs, or 0, as of the LSI table's `version`. */
  localLsi = 0;
  peerLsi = 0;
  lsiVersion = -1;

  constructor({ local, peer, ledger }: AssociationSpec, cells: Cells, shared: boolean) {
    const bytes = Uint8Array.of(...hitToBytes(local), ...hitToBytes(peer));
    this.key = { local, peer };
    this.hits.set(new Int32Array(bytes.buffer));
    this.hitSum = sumOf(bytes);
    this.ledger = new Ledger(cells, ledger, shared);
  }

  /** The addresses of a packet to the peer. */
  outgoing(): Addresses {
    const bytes = new Uint8Array(this.hits.slice().buffer);
    return { source: bytes.subarray(0, 16), target: bytes.subarray(16) };
  }

  /** A count that changes whenever anything but a probe arrives on the SA pair, on any thread. */
  heard(pair: number): number {
    let total = 0;
    for (let i = 0; i < this.inbound.length; i++) {
      if (this.inbound[i].pair === pair) total += this.inbound[i].window.heard;
    }
    return total;
  }

  outboundFor(pair: number): OutboundSa | undefined {
    return this.outbound.find((sa) => sa.pair === pair) ?? this.outbound[0];
  }

  /** Keeps the state of the SAs and routes that stay, and frees the others. */
  update(spec: Omit<AssociationSpec, keyof AssociationKey | "ledger">, cells: Cells, ciphers: Ciphers): void {
    this.access = spec.access;
    this.grants = spec.grants;
    this.ecn = spec.ecn === true;
    this.streamPort = spec.streamPort ?? -1;
    this.inbound = reconcile(this.inbound, spec.inbound, ciphers, (spec) => new InboundSa(spec, cells, this));
    this.outbound = reconcile(this.outbound, spec.outbound, ciphers, (spec) => new OutboundSa(spec, cells));
    const before = this.routes;
    this.routes = [];
    for (
      const { pair, path, verified, silenceAfter, mtu, follow, dead, stalled } of this.outbound.length > 0
        ? spec.routes
        : []
    ) {
      const sa = this.outboundFor(pair)!;
      const ends = endsOf(path);
      // Two paths through a relay have the same ends, and differ in where they go on from there.
      const isSame = (old: DataRoute): boolean => sameEnds(old.ends, ends) && pathId(old.path) === pathId(path);
      const route = before.find((old) => old.pair === pair && isSame(old)) ?? new DataRoute(this, path, pair, sa);
      const state = {
        sa,
        verified,
        silenceAfter,
        mtu: mtu ?? MAX_IP_BYTES,
        follows: follow === true,
        dead: dead === true,
        stalled: dead === true || stalled === true,
        chosen: undefined,
      };
      this.routes.push(Object.assign(route, state));
    }
    this.routes = withoutSpareRoom(this.routes);
    for (const route of before) if (!this.routes.includes(route)) route.silenceTimer?.cancel();
  }
}

/** Returns the `wanted` SAs: those of `held` that stay, and new ones from `install`. */
function reconcile<Kind extends Sa>(
  held: Kind[],
  wanted: readonly SaSpec[],
  ciphers: Ciphers,
  install: (spec: SaSpec) => Kind,
): Kind[] {
  const result = wanted.map((spec) =>
    held.find((sa) => sa.cell === spec.cell && sa.pair === spec.pair && sa.spi === (spec.spi | 0)) ?? install(spec)
  );
  for (const sa of held) if (!result.includes(sa)) ciphers.free(sa);
  return withoutSpareRoom(result);
}

/**
 * V8 keeps room for 16 more items in an array that has been pushed to, which every association would pay for. A copy
 * has none, and always has the same shape, which optimised code relies on.
 */
function withoutSpareRoom<Item>(items: Item[]): Item[] {
  return Array.of(...items);
}
