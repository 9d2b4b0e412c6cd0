import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import type { Order } from "./orders.ts";
import { SPI_AND_SEQUENCE_BYTES } from "../packet/esp_format.ts";
import { Protocol, UDP_MARKER_BYTES } from "../packet/headers.ts";
import { Admission } from "./inbound/admission.ts";
import { FRAME_BYTES } from "../memory/arena.ts";
import { Backlog } from "./outbound/backlog.ts";
import { Delivery } from "./inbound/delivery.ts";
import { End, type Ends, pathOf } from "../memory/ends.ts";
import type { Environment } from "./environment.ts";
import { Filter } from "./tables/filter.ts";
import { Held } from "./tables/held.ts";
import { HipGate } from "./inbound/hip_gate.ts";
import { ClearHip } from "./inbound/hip_packets.ts";
import { DnsReflector } from "./outbound/dns_reflector.ts";
import { Outbox } from "./outbound/outbox.ts";
import { Receiver } from "./inbound/receive.ts";
import { Relay } from "./inbound/relay.ts";
import { RoutedAdmission } from "./inbound/routed_admission.ts";
import { Route } from "./route.ts";
import { Ciphers } from "./tables/sas.ts";
import { Sealer } from "./outbound/sealer.ts";
import { Fitting } from "./outbound/fitting.ts";
import { Needs, Refusals } from "./outbound/refusals.ts";
import { RoutedSender } from "./outbound/routed_send.ts";
import { Sender } from "./outbound/send.ts";
import { checkSilence } from "./outbound/silence.ts";
import { InnerFlows } from "./tables/inner_flows.ts";
import { Subnets } from "./tables/subnets.ts";
import { Tables } from "./tables/tables.ts";

/** ESP can overtake the message that installs its SA, so a packet with an unknown SPI waits a moment. */
const EARLY_PACKETS = {
  queues: 256,
  packetsEach: 256,
  bytesEach: 256 * 1024,
  bytes: 1024 * 1024,
  patience: 200,
  interval: 200,
  overflow: "unknown-spi",
} as const;

const ICMP_PER_SECOND = 500;
/** This much of an ESP packet is quoted in an ICMP error, and this much of a received ICMP error is read. */
const QUOTE_BYTES = 128;
/** The one byte of a NAT keepalive (RFC 3948 §2.3). */
const KEEPALIVE = 0xff;

/**
 * All that one packet thread does, without any I/O. The caller passes in packets that lie in the arena, and calls
 * `flush` before it reuses the room of a datagram, and after each batch, order or timer.
 */
export class DataPlane {
  readonly #environment: Environment;
  readonly #tables: Tables;
  readonly #subnets: Subnets;
  readonly #outbox: Outbox;
  readonly #delivery: Delivery;
  readonly #sealer: Sealer;
  readonly #sender: Sender;
  readonly #backlog: Backlog;
  readonly #reflector: DnsReflector;
  readonly #hip: ClearHip;
  readonly #admission: Admission;
  readonly #routedAdmission: RoutedAdmission;
  readonly #receiver: Receiver;
  readonly #relay: Relay;
  readonly #early: Held<undefined, { bytes: Uint8Array; ends: Ends; trafficClass: number }>;
  readonly #icmpIn = new TokenBucket(ICMP_PER_SECOND, ICMP_PER_SECOND);
  /** Room in the arena for a held packet while it is tried again. */
  readonly #stage: number;
  #answeredSpi = 0;
  #reportsNextPacket = false;

  constructor(environment: Environment) {
    this.#environment = environment;
    const ciphers = new Ciphers(environment.makeCipher);
    const tables = this.#tables = new Tables(environment.options, ciphers);
    const filter = new Filter(environment, tables);
    const subnets = this.#subnets = new Subnets(environment.arena.view);
    const flows = new InnerFlows(environment);
    this.#outbox = new Outbox(environment);
    const delivery = this.#delivery = new Delivery(environment);
    const sealer = this.#sealer = new Sealer(environment, this.#outbox, ciphers);
    const refusals = new Refusals(environment, delivery);
    const fitting = new Fitting(environment, sealer, refusals);
    const routedSender = new RoutedSender(environment, tables, subnets, flows, fitting, sealer, refusals);
    this.#sender = new Sender(environment, tables, filter, fitting, sealer, refusals, routedSender);
    this.#backlog = new Backlog(environment, tables, this.#sender, refusals, this.#outbox);
    this.#reflector = new DnsReflector(environment);
    const gate = new HipGate(environment, tables);
    this.#hip = new ClearHip(environment, tables, gate, this.#outbox);
    this.#routedAdmission = new RoutedAdmission(environment, tables, subnets, flows, delivery, sealer);
    const admission = this.#admission = new Admission(environment, tables, filter, delivery, this.#routedAdmission);
    this.#receiver = new Receiver(environment, ciphers, admission, gate, sealer, subnets);
    this.#relay = new Relay(environment.arena, this.#outbox);
    this.#early = new Held(environment, EARLY_PACKETS, {
      expired: ({ bytes, ends }) => this.#dropUnknownSpi(bytes, ends),
    });
    this.#stage = environment.arena.allocate(FRAME_BYTES);
  }

  /** A frame from the TUN device, with its offload header. Its room has FRAME_BYTES, and is free again on return. */
  fromTun(at: number, length: number): void {
    if (this.#reportsNextPacket) this.#reportPacket();
    const needs = this.#sender.send(at, length, false);
    if (needs === Needs.NOTHING || (needs === Needs.LSI && this.#reflector.reflect(at, length))) return;
    this.#backlog.keep(needs, at, length);
  }

  /** The payload of a datagram in UDP, ESP, HIP or either ICMP, and the DSCP and ECN bits that it came with. */
  fromWire(protocol: number, ends: Ends, at: number, length: number, trafficClass = 0): void {
    const { arena, counters } = this.#environment;
    if (protocol === Protocol.UDP) {
      if (length === 1 && arena.bytes[at] === KEEPALIVE) return counters.count("keepalive");
      // Port 0 stands for plain IP in a path, and cannot be answered.
      if (ends[End.PORT] === 0) return counters.drop("esp-malformed");
      if (length < UDP_MARKER_BYTES || arena.view.getInt32(at) !== 0) {
        return this.#fromEsp(ends, at, length, trafficClass);
      }
      return this.#hip.receive(ends, at + UDP_MARKER_BYTES, length - UDP_MARKER_BYTES);
    }
    if (protocol === Protocol.ESP) return this.#fromEsp(ends, at, length, trafficClass);
    if (protocol === Protocol.HIP) return this.#hip.receive(ends, at, length);
    if (!this.#icmpIn.take(this.#environment.clock.now())) return counters.drop("icmp-rate");
    const message = arena.slice(at, Math.min(length, QUOTE_BYTES));
    this.#environment.report({ kind: "icmp", message, path: pathOf(ends) });
  }

  flush(): void {
    this.#delivery.flush();
    this.#outbox.flush();
  }

  obey(order: Order): void {
    const tables = this.#tables;
    switch (order.kind) {
      case "chunk":
        return tables.cells.add(order.memory);
      case "mark":
      case "receipt":
        return this.#environment.report(order);
      case "report-next-packet":
        this.#reportsNextPacket = true;
        return;
      case "association": {
        const association = tables.set(order.spec);
        for (const route of association.routes) checkSilence(route, this.#environment);
        for (const { spi } of order.spec.inbound) this.#retryEarly(spi);
        return this.#backlog.release(association);
      }
      case "remove": {
        const association = tables.get(order.key);
        return association && tables.remove(association);
      }
      case "refuse":
        return this.#backlog.refuse(order.key, order.prohibited);
      case "stream-closed":
        return this.#backlog.ignoreStream(order.key, order.port);
      case "policy":
        return tables.setPolicy(order.policy);
      case "lsis":
        tables.setLsis(order.entries);
        this.#admission.releaseLsis();
        this.#routedAdmission.release();
        return this.#backlog.releaseLsis();
      case "members":
        this.#subnets.setMembers(order.entries);
        this.#routedAdmission.release();
        return this.#backlog.releaseMembers(order.entries);
      case "reserved":
        this.#subnets.reserved = order.reserved;
        return this.#backlog.releaseLsis();
      case "offers":
        this.#subnets.offers = order.offers;
        return;
      case "routes":
        this.#subnets.routes = order.routes ?? this.#subnets.routes;
        this.#subnets.setGateways(order.gateways);
        return this.#backlog.reroute();
      case "relay":
        this.#relay.set(order.rules);
        for (const { inboundSpi, outboundSpi } of order.rules.permissions) {
          this.#retryEarly(inboundSpi);
          this.#retryEarly(outboundSpi);
        }
        return;
      case "spare-ports":
        return this.#environment.wire.setSparePorts(order.ports);
      case "hip":
        return this.#hip.send(order.packet, order.path, order.overdraft);
      case "icmp": {
        const protocol = order.path.remote.address.includes(":") ? Protocol.ICMPV6 : Protocol.ICMP;
        return this.#outbox.add(new Route(order.path, protocol), order.message);
      }
      case "inject": {
        const association = tables.get(order.injection.key);
        return association && this.#sealer.inject(association, order.injection);
      }
    }
  }

  #reportPacket(): void {
    this.#reportsNextPacket = false;
    this.#environment.report({ kind: "packet" });
  }

  #fromEsp(ends: Ends, at: number, length: number, trafficClass: number): void {
    const { arena, counters } = this.#environment;
    if (length < SPI_AND_SEQUENCE_BYTES) return counters.drop("esp-malformed");
    if (this.#reportsNextPacket) this.#reportPacket();
    const spi = arena.view.getInt32(at);
    if (this.#dispatch(spi, ends, at, length, trafficClass) || !this.#early.admits(spi, length)) return;
    this.#early.add(spi, undefined, { bytes: arena.slice(at, length), ends: ends.slice(), trafficClass });
  }

  #dispatch(spi: number, ends: Ends, at: number, length: number, trafficClass: number): boolean {
    if (this.#relay.forward(spi, ends, at, length, trafficClass)) return true;
    const sa = this.#tables.bySpi.get(spi);
    if (sa !== undefined) this.#receiver.receive(sa, ends, at, length, trafficClass);
    return sa !== undefined;
  }

  #retryEarly(spi: number): void {
    this.#early.release(spi | 0, ({ bytes, ends, trafficClass }) => {
      this.#environment.arena.bytes.set(bytes, this.#stage);
      const taken = this.#dispatch(spi | 0, ends, this.#stage, bytes.length, trafficClass);
      this.#delivery.flush();
      return taken;
    });
  }

  /**
   * Has the sender told that the SPI is unknown (RFC 7402 §5.4.1), once for each burst.
   * A relay stays silent about what it has no rule for (RFC 9028 §4.12.2).
   */
  #dropUnknownSpi(packet: Uint8Array, ends: Ends): void {
    const { counters, clock } = this.#environment;
    const spi = new DataView(packet.buffer).getInt32(0);
    counters.drop("unknown-spi");
    if (spi === this.#answeredSpi || (this.#tables.relays && ends[End.PORT] !== 0)) return;
    this.#answeredSpi = spi;
    clock.after(0, () => this.#answeredSpi = 0);
    this.#environment.report({
      kind: "unknown-spi",
      packet: packet.slice(0, QUOTE_BYTES),
      length: packet.length,
      path: pathOf(ends),
    });
  }
}
