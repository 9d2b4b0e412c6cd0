/**
 * Decides whether a packet that a peer has sent as IP in IP goes on:
 *
 *   ECN → LSIs restored → may the peer speak for the source? → is the target this host's, or offered? → ports and flows
 */
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import { writeWords } from "../../memory/words.ts";
import { Protocol } from "../../packet/headers.ts";
import { InnerPacket, LSI_ON_THE_WIRE } from "../../packet/inner_packet.ts";
import { programError } from "../../packet/program_errors.ts";
import { inheritEcn } from "../../packet/traffic_class.ts";
import type { Environment } from "../environment.ts";
import type { Sealer } from "../outbound/sealer.ts";
import { PEER, type PlaneAssociation } from "../tables/association.ts";
import { permits } from "../tables/filter.ts";
import { Held, MEMBER_ROOM } from "../tables/held.ts";
import type { InnerFlows } from "../tables/inner_flows.ts";
import { Granted, isItself, Party, type Subnets } from "../tables/subnets.ts";
import type { Tables } from "../tables/tables.ts";
import type { Delivery } from "./delivery.ts";

const REFUSALS_PER_SECOND = 200;

export class RoutedAdmission {
  readonly #packet: InnerPacket;
  readonly #view: DataView;
  /** Packets that wait for the peer's LSI, or for word of whose their source is. */
  readonly #waiting: Held<undefined, { association: PlaneAssociation; bytes: Uint8Array }>;
  readonly #refusals = new TokenBucket(REFUSALS_PER_SECOND, REFUSALS_PER_SECOND);
  /** Room in the arena for a held packet while it is tried again. */
  readonly #stage: number;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly subnets: Subnets,
    private readonly flows: InnerFlows,
    private readonly delivery: Delivery,
    private readonly sealer: Sealer,
  ) {
    const { arena, counters } = environment;
    this.#view = arena.view;
    this.#packet = new InnerPacket(arena.bytes, arena.view, false);
    this.#waiting = new Held(environment, MEMBER_ROOM, { expired: () => counters.drop("inner-source") });
    this.#stage = arena.allocate(FRAME_BYTES);
  }

  admit(association: PlaneAssociation, nextHeader: number, ip: number, length: number, outerClass: number): void {
    const { arena, counters } = this.environment;
    const packet = this.#packet;
    if (!packet.read(ip, ip + length) || packet.isIpv4 !== (nextHeader === Protocol.IPV4)) {
      return counters.drop("inner-malformed");
    }
    if (this.#isKernelTunnel(association)) {
      return this.delivery.add(association, false, nextHeader, ip, length, outerClass);
    }
    if (!inheritEcn(this.#view, ip, outerClass)) return counters.drop("congested");
    if (this.#pass(association) || !this.#waiting.admits(association.tag, length)) return;
    if (!this.#waiting.has(association.tag) && this.subnets.reservedAt(packet.far, true)?.self !== undefined) {
      this.environment.report({ kind: "member-wanted", address: this.#view.getInt32(packet.far) });
    }
    this.#waiting.add(association.tag, undefined, { association, bytes: arena.slice(ip, length) });
  }

  /** Tries the packets that wait again, since the LSIs or the members have changed. */
  release(): void {
    for (const tag of this.#waiting.names()) {
      this.#waiting.sift(tag, ({ association, bytes }) => {
        if (association.access === "nothing") return false;
        this.environment.arena.bytes.set(bytes, this.#stage);
        this.#packet.read(this.#stage, this.#stage + bytes.length);
        const isDone = this.#pass(association);
        this.delivery.flush();
        return isDone;
      });
    }
  }

  /**
   * A host that knows no routing sends its kernel's tunnels without the options header that marks them. Such a packet goes
   * to the kernel unopened, from HIT to HIT, as any other protocol does. Every host that routes also passes ECN marks on.
   */
  #isKernelTunnel(association: PlaneAssociation): boolean {
    if (association.ecn || association.access !== "everything") return false;
    const { far, isIpv4 } = this.#packet;
    if (isIpv4 && this.#view.getInt32(far) === LSI_ON_THE_WIRE) return false;
    return this.subnets.far(association, far, isIpv4) === Party.FOREIGN && !this.subnets.isGateway(association);
  }

  /** Delivers or drops the packet that has been read. Returns false if it has to wait. */
  #pass(association: PlaneAssociation): boolean {
    const packet = this.#packet;
    const { header, isIpv4 } = packet;
    if (isIpv4) {
      if (!this.tables.hasLsis(association) && this.#needsLsi(association)) return false;
      packet.readdress(LSI_ON_THE_WIRE, association.peerLsi, LSI_ON_THE_WIRE, association.localLsi);
    }
    // A run ends with its batch, so the verdict on its first packet still holds.
    if (this.delivery.continuesRouted(association, header)) return true;
    const far = this.subnets.far(association, packet.far, isIpv4);
    if (far === Party.UNKNOWN_MEMBER) return false;
    if (far === Party.FOREIGN) this.environment.counters.drop("inner-source");
    else if (this.#judge(association, far)) {
      if (packet.isFromRouter) this.#vouchForRouter(association);
      this.delivery.addRouted(association, header);
    }
    return true;
  }

  #needsLsi({ localLsi, peerLsi }: PlaneAssociation): boolean {
    const { near, far, isError } = this.#packet;
    return (localLsi === 0 && this.#view.getInt32(near) === LSI_ON_THE_WIRE) ||
      (peerLsi === 0 && (isError || this.#view.getInt32(far) === LSI_ON_THE_WIRE));
  }

  /** Says whether the packet may pass, and counts it if not. */
  #judge(association: PlaneAssociation, far: number): boolean {
    const packet = this.#packet;
    const near = this.subnets.near(association, packet);
    // Between two HITs or LSIs there is no IP in IP, and so no second way round the filter.
    if (near === Party.FOREIGN || (near === Party.HOST && far === Party.HOST)) return this.#refuseTarget(association);
    if (near !== Party.SUBNET) return this.#mayReachHost(association, far) || this.#refusePort();
    // Whoever is behind an exit can only answer.
    const granted = far === Party.INTERNET ? Granted.NOTHING : this.subnets.granted(association, packet);
    // A subnet opens no flow to the peer itself, so only its fragments need following.
    if (granted === Granted.PORT && isItself(far) && !packet.header.isFragment) return true;
    if (this.flows.passes(packet, granted === Granted.PORT)) return true;
    return granted === Granted.NOTHING ? this.#refuseTarget(association) : this.#refusePort();
  }

  #mayReachHost({ access }: PlaneAssociation, far: number): boolean {
    const packet = this.#packet;
    // The kernel gives a program nothing of a datagram without its first fragment.
    if (packet.header.isLater) return true;
    const goesOn = packet.protocol === Protocol.TCP && !packet.opens;
    // No subnet can open a connection to this host, so the kernel has only those that it opened itself.
    if (!isItself(far)) return goesOn || this.flows.passes(packet, false);
    const allowed = access !== "nothing" && permits(access, packet.protocol, packet.ports >>> 16);
    return this.flows.passes(packet, allowed) || (goesOn && this.flows.recovers(packet));
  }

  /** An error from a router that the peer does not speak for is passed on as the peer's own. */
  #vouchForRouter(association: PlaneAssociation): void {
    const { header, header: { source }, isIpv4 } = this.#packet;
    const party = this.subnets.far(association, source, isIpv4);
    if (party !== Party.FOREIGN && party !== Party.UNKNOWN_MEMBER) return;
    if (isIpv4) return header.replaceIpv4(source, this.#view.getInt32(source), association.peerLsi);
    writeWords(this.#view, source, association.hits, PEER, 4);
    this.#packet.checksumError();
  }

  #refusePort(): false {
    this.environment.counters.drop("port-closed");
    return false;
  }

  /** The sender is told, since its route promised what this host does not give. */
  #refuseTarget(association: PlaneAssociation): false {
    const { arena, clock, counters } = this.environment;
    const { header: { ip, end }, isIpv4 } = this.#packet;
    const [route] = association.routes;
    counters.drop("not-offered");
    if (route === undefined || !this.#refusals.take(clock.now())) return false;
    if (isIpv4) this.#packet.readdress(association.peerLsi, LSI_ON_THE_WIRE, association.localLsi, LSI_ON_THE_WIRE);
    const payload = programError("prohibited", arena.bytes.subarray(ip, end));
    const nextHeader = isIpv4 ? Protocol.IPV4 : Protocol.IPV6;
    const { pair, path, verified } = route;
    if (payload) this.sealer.inject(association, { nextHeader, payload, pair, path, paid: !verified });
    return false;
  }
}
