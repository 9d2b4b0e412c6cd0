import { packetToRelay, sendPacket } from "../../shared/bus/contract/forwarder.ts";
import type { SharedTable } from "./shared_table.ts";
import { Hearsay } from "../../shared/net/hearsay.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import { ipFamily } from "../../shared/net/ip.ts";
import { type Endpoint, type Path, PLAIN_IP, sameEndpoint } from "../../shared/net/path.ts";
import { behindAlias, isStandIn, withAlias } from "../../shared/net/stand_in.ts";
import type { DropReason } from "../../shared/registry/drops/reasons.ts";
import { CallerLog } from "../../shared/runtime/caller_log.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Malformed } from "../../shared/wire/bytes.ts";
import { appendMac } from "../../shared/wire/mac.ts";
import { appendParameters, Packet } from "../../shared/wire/packet.ts";
import { NAT_TRAVERSAL_MODE, RELAY_FROM, RELAY_HMAC, RELAY_TO } from "../../shared/wire/parameters/nat.ts";
import { FROM, RVS_HMAC } from "../../shared/wire/parameters/rendezvous.ts";
import { type Client, Clients, type Registration } from "./clients.ts";

/** Ends a loop among rendezvous servers. */
const MAX_FROM_PARAMETERS = 4;

type Outcome =
  | { readonly drop: DropReason }
  | { readonly as: string; readonly packet: Uint8Array; readonly path: Path };

/** A Data Relay passes on its clients' control packets as well (RFC 9028 §4.12.2). */
const usesRelay = ({ types }: Client): boolean => types.includes("control-relay") || types.includes("data-relay");

/** The packet up to the first parameter of this type or above, which is where that type's successors must go. */
function before(packet: Packet, type: number): Uint8Array {
  return packet.bytes.subarray(0, packet.tlvs.find((tlv) => tlv.type >= type)?.offset);
}

/** RFC 9028 §4.5. */
const lacksNatMode = (packet: Packet): boolean =>
  (packet.type === "R1" || packet.type === "I2") && !packet.has(NAT_TRAVERSAL_MODE);

/** Relays HIP control packets for registered clients, as a rendezvous server and as a Control Relay. */
export class Rvs {
  readonly #context: Context;
  readonly #clients: Clients;
  readonly #hearsay: Hearsay;
  readonly #callers: CallerLog;

  constructor(context: Context, store: SharedTable<Registration>) {
    this.#context = context;
    this.#clients = new Clients(context, store);
    this.#hearsay = new Hearsay(context);
    this.#callers = new CallerLog(context, "rvs");
    context.bus.on(packetToRelay, ({ packet, path }) => this.#receive(packet, path));
    context.ready();
  }

  #receive(bytes: Uint8Array, arrival: Path): void {
    const { bus, counters } = this.#context;
    try {
      const outcome = this.#route(Packet.parse(bytes), arrival);
      if ("drop" in outcome) return counters.drop(outcome.drop);
      counters.count(outcome.as);
      bus.send(sendPacket, { packet: outcome.packet, carrier: "clear", path: outcome.path });
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      counters.drop(error.reason);
    }
  }

  #route(packet: Packet, arrival: Path): Outcome {
    const target = packet.get(RELAY_TO);
    const sender = target && this.#clients.get(packet.sender);
    if (!target || !sender || !usesRelay(sender) || !sameEndpoint(sender.path.remote, arrival.remote)) {
      // With RELAY_TO it may have come through the sender's own relay, whose target is this one.
      return this.#toClient(packet, arrival.remote, target ? "relay-to-from-stranger" : "not-registered");
    }
    if (target.address === arrival.local && target.port === this.#context.settings.port) {
      return this.#toClient(packet, target, "not-registered");
    }
    if (isStandIn(target)) return { drop: "bad-relay-to" };
    return this.#fromClient(packet, arrival, behindAlias(target) ?? target);
  }

  #toClient(packet: Packet, source: Endpoint, ifUnknown: DropReason): Outcome {
    const client = this.#clients.get(packet.receiver);
    if (!client && packet.type === "I1") {
      this.#callers.note({ hit: packet.sender, reason: "wrong-hit", detail: packet.receiver, address: source.address });
    }
    if (!client) return { drop: ifUnknown };
    if (packet.version !== hitVersion(packet.receiver)) return { drop: "wrong-version" };
    if (packet.has(RELAY_FROM)) return { drop: "already-relayed" };
    if (isStandIn(source) && (!usesRelay(client) || packet.has(FROM))) return { drop: "websocket-needs-relay" };
    // RVS_HMAC vouches for an earlier FROM as well, and some clients answer to the first.
    const named = packet.all(FROM).map((address) => ({ address, port: source.port }));
    if (![source, ...named].every((each) => this.#mayJoin(client.path, packet.sender, each))) {
      return { drop: "bad-source" };
    }
    if (usesRelay(client) && source.port !== PLAIN_IP) {
      // A client of the Data Relay alone still expects its I1s from the rendezvous service.
      const rendezvous = packet.type === "I1" && !client.types.includes("control-relay") && !isStandIn(source);
      if (!rendezvous) return asControlRelay(packet, source, client);
    }
    // RFC 9028 §7.8: a Control Relay's client must never see RVS_HMAC from it.
    if (client.types.includes("control-relay")) return { drop: "relay-needs-udp" };
    return client.types.includes("rendezvous") ? asRendezvous(packet, source, client) : { drop: "not-registered" };
  }

  /** RFC 9028 §4.5 step 4, §4.8. It leaves from the address that the client's peers know as the relay's. */
  #fromClient(packet: Packet, arrival: Path, target: Endpoint): Outcome {
    const { address, port } = target;
    if (port === PLAIN_IP || !this.#mayJoin(arrival, packet.receiver, target)) return { drop: "bad-relay-to" };
    if (lacksNatMode(packet)) return { drop: "no-nat-traversal-mode" };
    const fits = arrival.local && ipFamily(arrival.local) === ipFamily(address) && !isStandIn(arrival.remote);
    const local = fits ? arrival.local : undefined;
    return { as: "relayed-from-client", packet: packet.bytes, path: { remote: target, local } };
  }

  /** Whether packets may pass between a client and a peer at this endpoint. Another client's own takes nobody's word. */
  #mayJoin(client: Path, peer: Hit, endpoint: Endpoint): boolean {
    const registered = this.#clients.get(peer)?.path.remote;
    return (!!registered && sameEndpoint(registered, endpoint)) || this.#hearsay.mayRelayTo(endpoint, client);
  }
}

/** RFC 8004 §3.3, §4.2.2 for I1, and RFC 8046 §3.2.3 for UPDATE. An earlier server's FROM stays; its RVS_HMAC goes. */
function asRendezvous(packet: Packet, source: Endpoint, { integrity, path }: Client): Outcome {
  if (packet.type !== "I1" && packet.type !== "UPDATE") return { drop: "not-relayable" };
  if (packet.all(FROM).length >= MAX_FROM_PARAMETERS) return { drop: "already-relayed" };
  const withFrom = appendParameters(before(packet, FROM.type + 1), [FROM.of(source.address)]);
  const as = packet.type === "I1" ? "relayed-i1" : "relayed-update";
  return { as, packet: appendMac(withFrom, RVS_HMAC, integrity), path };
}

/** RFC 9028 §4.5 steps 2 and 6, §4.8. */
function asControlRelay(packet: Packet, source: Endpoint, { integrity, path }: Client): Outcome {
  if (packet.has(FROM)) return { drop: "already-relayed" };
  if (lacksNatMode(packet)) return { drop: "no-nat-traversal-mode" };
  const withFrom = appendParameters(before(packet, RELAY_FROM.type), [RELAY_FROM.of(withAlias(source))]);
  return { as: "relayed-to-client", packet: appendMac(withFrom, RELAY_HMAC, integrity), path };
}
