/** HIP control packets in the clear: framing and checksums (RFC 7401 §5.1, RFC 9028 §5.1). */
import type { IpAddress } from "../../../../shared/net/ip.ts";
import type { Path } from "../../../../shared/net/path.ts";
import { hipChecksum } from "../../../../shared/wire/checksum.ts";
import { Hip, HIP_HEADER_BYTES, isHitAt, Protocol, UDP_MARKER_BYTES } from "../../packet/headers.ts";
import type { Arena } from "../../memory/arena.ts";
import { type Ends, pathOf } from "../../memory/ends.ts";
import type { Environment } from "../environment.ts";
import type { HipGate } from "./hip_gate.ts";
import { Knocks } from "./knocks.ts";
import type { Outbox } from "../outbound/outbox.ts";
import { Route } from "../route.ts";
import type { Ledger } from "../../memory/ledger.ts";
import { readWords } from "../../memory/words.ts";
import { outerBytes } from "../../packet/esp_format.ts";
import { LOCAL, PEER } from "../tables/association.ts";
import type { Tables } from "../tables/tables.ts";

/** The length that the header at `at` states, or 0 if the packet is not that long or its sender is not a HIT. */
export function hipLength({ bytes, view }: Arena, at: number, available: number): number {
  if (available < HIP_HEADER_BYTES || !isHitAt(view, at + Hip.SENDER)) return 0;
  const length = (bytes[at + Hip.LENGTH] + 1) * 8;
  return length >= HIP_HEADER_BYTES && length <= available ? length : 0;
}

/** A copy with the checksum for these addresses, or with zero if there are none. */
export function withChecksum(
  packet: Uint8Array,
  ...addresses: [] | [source: IpAddress, target: IpAddress]
): Uint8Array {
  const copy = Uint8Array.from(packet).fill(0, Hip.CHECKSUM, Hip.CHECKSUM + 2);
  if (addresses.length === 2) new DataView(copy.buffer).setUint16(Hip.CHECKSUM, hipChecksum(copy, ...addresses));
  return copy;
}

/** Receives and sends HIP packets outside ESP, and books them in the credit of the association that their HITs name. */
export class ClearHip {
  readonly #hits = new Int32Array(8);
  readonly #knocks: Knocks;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly gate: HipGate,
    private readonly outbox: Outbox,
  ) {
    this.#knocks = new Knocks(environment);
  }

  receive(ends: Ends, at: number, available: number): void {
    const { arena, counters, clock } = this.environment;
    const length = hipLength(arena, at, available);
    const refusal = length === 0 ? "hip-malformed" : this.gate.refusal(ends, at);
    if (refusal === "hip-not-for-us") this.#knocks.wrongHit(ends, at);
    if (refusal) return counters.drop(refusal);
    const packet = arena.slice(at, length);
    const path = pathOf(ends);
    if (!path.remote.port && hipChecksum(packet, path.remote.address, path.local!) !== 0) {
      return counters.drop("hip-checksum");
    }
    this.#ledgerOf(packet, Hip.RECEIVER, Hip.SENDER)?.earnForSignaling(wireBytes(packet, path), clock.now());
    this.environment.report({ kind: "hip", packet, path, carrier: "clear" });
  }

  send(packet: Uint8Array, path: Path, overdraft?: number): void {
    const { wire, counters, clock } = this.environment;
    if (overdraft !== undefined) {
      const ledger = this.#ledgerOf(packet, Hip.SENDER, Hip.RECEIVER);
      if (!ledger?.borrow(wireBytes(packet, path), overdraft, clock.now())) return counters.drop("no-credit");
    }
    if (path.remote.port) {
      const datagram = new Uint8Array(UDP_MARKER_BYTES + packet.length);
      datagram.set(withChecksum(packet), UDP_MARKER_BYTES);
      return this.outbox.add(new Route(path, Protocol.HIP), datagram);
    }
    const local = path.local ?? wire.lookUp(path)?.source;
    if (!local) return counters.drop("no-route");
    this.outbox.add(new Route({ ...path, local }, Protocol.HIP), withChecksum(packet, local, path.remote.address));
  }

  #ledgerOf(packet: Uint8Array, localAt: number, peerAt: number): Ledger | undefined {
    const view = new DataView(packet.buffer, packet.byteOffset);
    readWords(this.#hits, LOCAL, view, localAt, 4);
    readWords(this.#hits, PEER, view, peerAt, 4);
    return this.tables.find(this.#hits)?.ledger;
  }
}

function wireBytes(packet: Uint8Array, path: Path): number {
  return outerBytes(path) + (path.remote.port ? UDP_MARKER_BYTES : 0) + packet.length;
}
