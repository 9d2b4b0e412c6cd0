import { ipFromBytes } from "../../../../shared/net/ip.ts";
import type { Endpoint } from "../../../../shared/net/path.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { Flow, FLOW_SECONDS, FlowTable } from "../../memory/flow_table.ts";
import { mix } from "../../memory/words.ts";
import { Protocol } from "../../packet/headers.ts";
import type { InnerPacket } from "../../packet/inner_packet.ts";
import type { Environment } from "../environment.ts";
import { SOCKET_SEARCHES_PER_SECOND } from "./filter.ts";

/** How long after its first fragment the others of a datagram pass. */
const FRAGMENT_SECONDS = 5;

/**
 * Follows the flows inside IP in IP, so that answers pass. A flow is known by its addresses and not by its association,
 * so it outlasts a change of gateway.
 */
export class InnerFlows {
  readonly #flows: FlowTable;
  readonly #searches = new TokenBucket(SOCKET_SEARCHES_PER_SECOND, SOCKET_SEARCHES_PER_SECOND / 10);

  constructor(private readonly environment: Environment) {
    this.#flows = new FlowTable(environment.options.flows, environment.options.shared);
  }

  /** A hash of the flow's two addresses. */
  tagOf({ near, far, isIpv4 }: InnerPacket): number {
    const { arena: { view }, options } = this.environment;
    let tag = options.seed;
    for (let i = 0; i < (isIpv4 ? 4 : 16); i += 4) tag = mix(mix(tag, view.getInt32(near + i)), view.getInt32(far + i));
    return tag;
  }

  noteSent(packet: InnerPacket): void {
    const { protocol, ports } = packet;
    if (!hasFlow(packet)) return;
    const tag = this.tagOf(packet);
    const now = this.#seconds();
    const known = this.#flows.find(tag, protocol, ports, now);
    const opens = protocol === Protocol.TCP ? packet.opens : known === 0 || this.#flows.age > FLOW_SECONDS;
    const bits = opens ? Flow.KNOWN | Flow.OPENED_HERE : known;
    if (bits !== known || this.#flows.age > 0) this.#flows.store(tag, protocol, ports, bits, now);
  }

  /** Lets a peer's packet pass if it is `allowed`, or answers a flow that this side has opened. */
  passes(packet: InnerPacket, allowed: boolean): boolean {
    const { protocol, ports } = packet;
    const tag = this.tagOf(packet);
    const now = this.#seconds();
    if (packet.header.isLater) {
      const known = this.#flows.find(tag, Protocol.FRAGMENT, packet.header.fragmentId, now);
      return allowed || (known !== 0 && this.#flows.age <= FRAGMENT_SECONDS);
    }
    const known = this.#flows.find(tag, protocol, ports, now);
    const { age } = this.#flows;
    const answers = (known & Flow.OPENED_HERE) !== 0 &&
      (protocol === Protocol.TCP ? !packet.opens : age <= FLOW_SECONDS);
    if (!answers && !allowed) return false;
    const bits = answers ? known : Flow.KNOWN;
    if (hasFlow(packet) && (bits !== known || age > 0)) this.#flows.store(tag, protocol, ports, bits, now);
    if (packet.header.isFragment) this.#flows.store(tag, Protocol.FRAGMENT, packet.header.fragmentId, Flow.KNOWN, now);
    return true;
  }

  /** A TCP connection may be older than the table. The kernel knows whether a local program opened it. */
  recovers(packet: InnerPacket): boolean {
    const { protocol, ports, near, far } = packet;
    const { arena, clock, findSocket } = this.environment;
    const [tag, now] = [this.tagOf(packet), this.#seconds()];
    if (this.#flows.find(tag, protocol, ports, now) !== 0 || !this.#searches.take(clock.now())) return false;
    const endpoint = (at: number, port: number): Endpoint => ({
      address: ipFromBytes(arena.slice(at, packet.isIpv4 ? 4 : 16)),
      port,
    });
    if (findSocket(protocol, endpoint(near, ports >>> 16), endpoint(far, ports & 0xffff)) !== "connected") return false;
    this.#flows.store(tag, protocol, ports, Flow.KNOWN | Flow.OPENED_HERE, now);
    return true;
  }

  #seconds(): number {
    return this.environment.clock.now() / 1000 | 0;
  }
}

/** The packet can begin or prolong a flow. Of ICMP, only echoes can. */
function hasFlow({ isError, header, protocol }: InnerPacket): boolean {
  return !isError && !header.isLater && protocol !== Protocol.ICMP;
}
