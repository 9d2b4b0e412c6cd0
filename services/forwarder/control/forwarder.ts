import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import * as contract from "../../../shared/bus/contract/forwarder.ts";
import { hello } from "../../../shared/bus/contract/lifecycle.ts";
import { pathsChosen, sparePorts } from "../../../shared/bus/contract/mobility.ts";
import { setLsis } from "../../../shared/bus/contract/resolver.ts";
import { identities } from "../../../shared/bus/contract/signaling.ts";
import type { BodyOf, ReplyOf } from "../../../shared/bus/declare.ts";
import { errnoName } from "../../../shared/linux/errno.ts";
import { hitVersion, NULL_HIT } from "../../../shared/net/hit.ts";
import { type Path, sameEndpoint } from "../../../shared/net/path.ts";
import { CallerLog } from "../../../shared/runtime/caller_log.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";
import { Addressing } from "./addressing.ts";
import { Announcements, BATCH } from "./announcements.ts";
import { AssociationRecords } from "./associations.ts";
import { Pings, sendEcho } from "./echoes.ts";
import { GatewayWatch } from "./gateway_watch.ts";
import { NetworkErrors } from "./network_errors.ts";
import { PathMtu } from "./path_mtu.ts";
import { RelayRules } from "./relay_rules.ts";
import { Routing } from "./routing.ts";
import { Streams } from "./streams.ts";
import type { Machine } from "./machine.ts";
import type { Report } from "../plane/orders.ts";
import { Ability, EchoPurpose } from "../packet/echo.ts";
import { Hip, HIP_HEADER_BYTES, hitAt, Protocol } from "../packet/headers.ts";
import { withChecksum } from "../plane/inbound/hip_packets.ts";

/** The forwarder's control thread: it stands between the bus and the packet threads, and touches no user packet. */
export class Forwarder implements Service {
  readonly #context: Context;
  readonly #machine: Machine;
  readonly #addressing: Addressing;
  readonly #associations: AssociationRecords;
  readonly #announcements: Announcements;
  readonly #callers: CallerLog;
  readonly #pings: Pings;
  readonly #pathMtu: PathMtu;
  readonly #errors: NetworkErrors;
  readonly #relayRules: RelayRules;
  readonly #gatewayWatch: GatewayWatch;
  readonly #routing: Routing;
  readonly #streams: Streams;
  readonly #offloads: { tun: boolean; udp: boolean };

  constructor(context: Context, machine: Machine) {
    const { bus } = this.#context = context;
    const { planes } = this.#machine = machine;
    this.#addressing = new Addressing(context, machine);
    const associations = this.#associations = new AssociationRecords(context, planes, this.#addressing);
    const announcements = this.#announcements = new Announcements(context, planes, associations, machine.chachaSpeed);
    this.#callers = new CallerLog(context, "forwarder");
    this.#pings = new Pings(context, planes, associations);
    this.#pathMtu = new PathMtu(context, planes, associations);
    this.#errors = new NetworkErrors(context, planes, associations, this.#pathMtu, machine.issuedSpis);
    this.#relayRules = new RelayRules(context, planes);
    this.#gatewayWatch = new GatewayWatch(context, planes, associations);
    this.#routing = new Routing(context, machine, this.#addressing, this.#gatewayWatch);
    this.#streams = new Streams(context, machine, (key, packet) => this.#fromStream(key, packet));
    this.#offloads = { tun: planes.offloads.tunTcp, udp: planes.offloads.udp };
    planes.onReport((report) => this.#onReport(report));
    this.#addressing.reload();
    this.#routing.reload();

    bus.on(hello, ({ service }) => service === "resolver" || service === "rvs" || announcements.snapshot());
    bus.on(identities, (body) => this.#addressing.setIdentities(body.identities) && this.#routing.reload());
    bus.on(setLsis, ({ lsis }) => this.#addressing.setLsis(lsis));
    bus.on(contract.setSas, (body) => {
      for (const { spi } of body.inbound) machine.issuedSpis?.add(spi);
      const hasSas = body.inbound.length + body.outbound.length > 0;
      if (body.forwarder === context.instance) this.#routing.setRights(body.peer, hasSas ? body.rights : undefined);
      associations.setSas(body);
      announcements.watchTraffic();
      if (associations.get(body)) this.#openStreamPort(body);
      else this.#streams.set({ ...body, role: "none", port: 0 });
      this.#pings.retry(body);
      this.#gatewayWatch.retry(body);
    });
    bus.on(pathsChosen, (body) => {
      associations.choosePaths(body);
      this.#gatewayWatch.retry(body);
      this.#pings.retry(body);
    });
    bus.on(contract.refuseHeld, ({ local, peer, prohibited }) => {
      planes.tellAll({ kind: "refuse", key: { local, peer }, prohibited });
      this.#pings.refuse({ local, peer }, prohibited);
    });
    bus.on(contract.setStream, (body) => {
      this.#streams.set(body);
      this.#openStreamPort(body);
    });
    bus.on(contract.sendPacket, (body) => this.#sendPacket(body));
    bus.on(contract.sendParameterProblem, ({ packet, path, offset }) => {
      this.#errors.sendParameterProblem(Protocol.HIP, { start: packet, length: packet.length, offset }, path);
    });
    bus.on(contract.sendProbe, (probe) => {
      if (!this.#addressing.leadsIntoTunnel(probe.path)) {
        sendEcho(planes, probe, { ...probe, purpose: probe.leads ? EchoPurpose.LEADING_PROBE : EchoPurpose.PROBE });
      }
      const { local, peer, id, receipt } = probe;
      if (receipt) planes.tellOne({ kind: "receipt", key: { local, peer }, id });
    });
    bus.on(sparePorts, ({ ports }) => planes.tellAll({ kind: "spare-ports", ports }));
    bus.serve(contract.forwarderStatus, ({ offset }, answer) => answer.ok(this.#status(offset)));
    bus.serve(contract.ping, ({ peer, timeout }, answer) => {
      const local = this.#addressing.sourceFor(peer);
      if (local) this.#pings.start({ local, peer }, timeout, answer);
      else answer.fail(`this node has no HIPv${hitVersion(peer)} identity`);
    });
  }

  reload(): void {
    this.#relayRules.reload();
    this.#associations.reload();
    this.#addressing.reload();
    this.#routing.reload();
    this.#machine.device.reload?.();
  }

  stop(done: () => void): void {
    this.#machine.device.remove(done);
  }

  #onReport(report: Report): void {
    const { bus } = this.#context;
    switch (report.kind) {
      case "hip":
        return this.#receivePacket(report.packet, report.path, report.carrier);
      case "icmp":
        return this.#errors.receive(report.message);
      case "unknown-spi":
        return this.#errors.sendParameterProblem(
          Protocol.ESP,
          { ...report, start: report.packet, offset: 0 },
          report.path,
        );
      case "mark":
        return this.#associations.pool.threadPassedMark();
      case "packet":
        return this.#announcements.watchTraffic();
      case "receipt":
        return bus.send(contract.probeSent, { ...report.key, id: report.id });
      case "turned-away":
        return this.#callers.note(report.caller);
      case "miss":
        return bus.send(contract.miss, report.key);
      case "used":
        return bus.send(contract.saUsed, { ...report.key, spi: report.spi });
      case "silent":
        return this.#onSilence(report.key, report.pair);
      case "source":
        return this.#onSource(report.key, report.pair, report.path);
      case "large":
        return this.#pathMtu.check(report.key, report.path, report.ceiling);
      case "echo":
        return this.#onEcho(report);
      case "ecn-wanted":
        return this.#askAbilities(report.key);
      case "member-wanted":
        return this.#routing.members.ask(report.address);
      case "gateways-used":
        return this.#routing.gatewaysUsed(report.index);
      case "offload-failed":
        if (!this.#offloads[report.offload]) return;
        this.#offloads[report.offload] = false;
        return this.#context.log.warn(
          `${report.offload === "udp" ? "UDP GSO" : "a coalesced TUN write"} failed, so packets now go singly`,
          { cause: errnoName(report.errno) },
        );
    }
  }

  #onEcho({ key, purpose, id, path, abilities }: Extract<Report, { kind: "echo" }>): void {
    const entry = this.#associations.get(key);
    if (entry && !entry.ecn && abilities & Ability.ECN) this.#associations.push(Object.assign(entry, { ecn: true }));
    this.#gatewayWatch.answered(key, purpose, id, abilities);
    if (purpose === EchoPurpose.PING) this.#pings.answered(key, id);
    else if (purpose === EchoPurpose.MTU) this.#pathMtu.answered(key, id);
    else if (purpose !== EchoPurpose.ABILITIES) this.#context.bus.send(contract.probeAnswered, { ...key, id, path });
  }

  #askAbilities(key: AssociationKey): void {
    const [route] = this.#associations.get(key)?.routes ?? [];
    const id = this.#context.clock.now() >>> 0;
    if (route) sendEcho(this.#machine.planes, key, { ...route, purpose: EchoPurpose.ABILITIES, id });
  }

  /** Each packet thread watches what it has sent itself, so several may report one silence. */
  #onSilence(key: AssociationKey, pair: number): void {
    const entry = this.#associations.get(key);
    const route = entry?.routes.find((route) => route.pair === pair);
    if (!route) return;
    const now = this.#context.clock.now();
    if (now - (route.silenceReportedAt ?? -Infinity) < route.silenceAfter / 2) return;
    route.silenceReportedAt = now;
    this.#context.bus.send(contract.pathSilent, { ...key, pair });
  }

  #onSource(key: AssociationKey, pair: number, path: Path): void {
    const entry = this.#associations.get(key);
    if (!entry || this.#addressing.leadsIntoTunnel(path)) return;
    entry.sourcePath = path;
    this.#context.bus.send(contract.sourceChanged, { ...key, pair, path });
  }

  #receivePacket(packet: Uint8Array, path: Path, carrier: contract.Carrier): void {
    const { bus, counters, settings: { rendezvous } } = this.#context;
    if (this.#addressing.leadsIntoTunnel(path)) return;
    const [sender, receiver] = [hitAt(packet, Hip.SENDER), hitAt(packet, Hip.RECEIVER)];
    if (receiver === NULL_HIT || this.#addressing.isLocal(receiver)) {
      bus.send(contract.packetReceived, { sender, packet, path, carrier });
    } else if (carrier === "clear" && (rendezvous.serve || rendezvous.relay)) {
      bus.send(contract.packetToRelay, { sender, packet, path });
    } else counters.drop("hip-not-for-us");
  }

  /** The kernel has put the stream together, so the path of the peer's newest data stands for that of its packets. */
  #fromStream(key: AssociationKey, packet: Uint8Array): void {
    const entry = this.#associations.get(key);
    const path = entry?.sourcePath ?? entry?.signalingPath ?? entry?.routes[0]?.path;
    if (path) this.#receivePacket(packet, path, "tcp");
    else this.#context.counters.drop("no-route");
  }

  #sendPacket({ packet, carrier, path, overdraft }: BodyOf<typeof contract.sendPacket>): void {
    const { counters } = this.#context;
    const { planes } = this.#machine;
    if (packet.length < HIP_HEADER_BYTES) return counters.drop("hip-malformed");
    if (path && this.#addressing.leadsIntoTunnel(path)) return;
    if (carrier === "clear") {
      return path ? planes.tellOne({ kind: "hip", packet, path, overdraft }) : counters.drop("no-route");
    }
    const key = { local: hitAt(packet, Hip.SENDER), peer: hitAt(packet, Hip.RECEIVER) };
    const payload = withChecksum(packet, key.local, key.peer);
    if (carrier === "tcp") return this.#streams.send(key, payload);
    const entry = this.#associations.get(key);
    const way = path ?? entry?.signalingPath ?? entry?.routes[0]?.path;
    if (!entry || !way) return counters.drop(entry ? "no-route" : "no-sa");
    const pair = (entry.routes.find((route) => sameEndpoint(route.path.remote, way.remote)) ?? entry.routes[0])?.pair ??
      0;
    const paid = overdraft !== undefined;
    planes.tellOne({
      kind: "inject",
      injection: { key, nextHeader: Protocol.HIP, payload, pair, path: way, paid, overdraft },
    });
  }

  #openStreamPort(key: AssociationKey): void {
    const entry = this.#associations.get(key);
    const port = this.#streams.listeningPort(key);
    if (!entry || entry.streamPort === port) return;
    entry.streamPort = port;
    this.#associations.push(entry);
  }

  #status(offset: number): ReplyOf<typeof contract.forwarderStatus> {
    const { planes, device } = this.#machine;
    const { forwarder } = this.#context.settings;
    return {
      device: forwarder.device,
      mtu: forwarder.mtu,
      workers: planes.count,
      cipherLibrary: planes.cipherLibrary,
      offloads: this.#offloads,
      guarded: device.guarded,
      host: device.observe?.(),
      ...this.#routing.status(offset, BATCH),
      total: this.#associations.size,
      associations: [...this.#associations.all()].slice(offset, offset + BATCH).map((entry) => ({
        ...entry.key,
        sent: entry.ledger.sent,
        received: entry.ledger.received,
        mtu: this.#pathMtu.innerMtu(entry),
      })),
    };
  }
}
