import { hashOfHit } from "../../shared/crypto/hashes.ts";
import { puzzleTest } from "../../shared/crypto/puzzle.ts";
import type { Dialect } from "../../shared/registry/dialects.ts";
import { Malformed } from "../../shared/wire/bytes.ts";
import { decryptParameters } from "../../shared/wire/encrypted.ts";
import { knownParameters } from "../../shared/wire/known_parameters.ts";
import { headerOffsets, Packet, type PacketType, packetTypes } from "../../shared/wire/packet.ts";
import * as base from "../../shared/wire/parameters/base.ts";
import { RELAY_FROM, RELAY_HMAC } from "../../shared/wire/parameters/nat.ts";
import { FROM, RVS_HMAC } from "../../shared/wire/parameters/rendezvous.ts";
import { HIP_TRANSPORT_MODE } from "../../shared/wire/parameters/transport_mode.ts";
import { profiles } from "../../shared/wire/profile.ts";
import { verifySignature } from "../../shared/wire/signature.ts";
import { Parameters, type ReceivedTlv } from "../../shared/wire/tlv.ts";
import type { EspDecoder } from "./esp_decoder.ts";
import { type Attribution, Exchanges } from "./exchanges.ts";
import { SeenIdentities } from "./seen_identities.ts";
import type { KeyLog } from "./key_log.ts";
import { type Checks, type Finding, type ParameterReport, verdictOf } from "./report.ts";

/** The packets that must carry a MAC (RFC 7401 §5.3). All but I1 must carry a signature. */
const MACS: Partial<Record<PacketType, { type: number }>> = {
  I2: base.HIP_MAC,
  R2: base.HIP_MAC_2,
  UPDATE: base.HIP_MAC,
  CLOSE: base.HIP_MAC,
  CLOSE_ACK: base.HIP_MAC,
};

/** What the checks of one packet have found so far. A parameter that cannot be read ends them. */
interface Examination {
  readonly checks: Checks;
  hidden: Parameters;
  problem?: string;
}

/** Verifies HIP packets in the order of a capture, and tells the ESP decoder of the SAs that they set up. */
export class HipDecoder {
  readonly exchanges: Exchanges;
  /** The TCP ports that hosts have named for ESP-TCP, as "HIT port". */
  readonly signalingPorts = new Set<string>();
  readonly #identities: SeenIdentities;

  constructor(keyLog: KeyLog, readonly dialect: Dialect, readonly esp: EspDecoder) {
    this.exchanges = new Exchanges(keyLog, dialect);
    this.#identities = new SeenIdentities(keyLog.hits);
  }

  /** Verifies one packet. `outer` holds the results of the checks on the IP or ESP packet that carried it. */
  decode(bytes: Uint8Array, outer: Checks = {}): Finding {
    const found: Examination = { checks: { ...outer }, hidden: new Parameters([]) };
    let packet: Packet | undefined;
    try {
      this.#examine(packet = Packet.parse(bytes), found);
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      found.checks.syntax = false;
      found.problem = error.offset ? `${error.reason} at byte ${error.offset}` : error.reason;
    }
    const { checks, hidden, problem } = found;
    const common = { type: typeOf(bytes), verified: verdictOf(checks), checks, problem, length: bytes.length };
    if (!packet) return common;
    const { version, sender, receiver } = packet;
    const parameters = [
      ...packet.tlvs.map((tlv) => describe(packet, tlv)),
      ...hidden.tlvs.map((tlv) => ({ ...describe(packet, tlv), encrypted: true as const })),
    ];
    return { ...common, version, sender, receiver, parameters };
  }

  #examine(packet: Packet, found: Examination): void {
    const { checks } = found;
    if (packet.has(RVS_HMAC) || packet.has(FROM)) checks.rvs_hmac = this.exchanges.checkServerMac(packet, RVS_HMAC);
    if (packet.has(RELAY_HMAC) || packet.has(RELAY_FROM)) {
      checks.relay_hmac = this.exchanges.checkServerMac(packet, RELAY_HMAC);
    }
    this.#checkHeaderHits(packet, found);
    if (packet.type === "I1") {
      const signature = packet.find(base.HIP_SIGNATURE) ?? packet.find(base.HIP_SIGNATURE_2);
      if (signature) {
        checks.syntax = false;
        found.problem = `signature-in-i1 at byte ${signature.offset}`;
      }
      return;
    }

    const attribution = this.#checkMac(packet, checks);
    const { exchange } = attribution;
    if (exchange) found.hidden = decryptParameters(packet, exchange.hipKeys(packet.sender).encryption);
    const hostId = [packet, found.hidden].find((parameters) => parameters.has(base.HOST_ID));
    if (hostId && (hostId === packet || checks.mac !== null)) {
      checks.hit = this.#identities.learn(packet, hostId) && checks.hit !== false;
    }
    if (!hostId && (packet.type === "R1" || (packet.type === "I2" && checks.mac))) checks.hit = false;

    const signer = this.#identities.identity(packet.sender);
    const signed = packet.has(base.HIP_SIGNATURE) || packet.has(base.HIP_SIGNATURE_2);
    checks.signature = signed && (signer ? verifySignature(packet, signer, this.dialect) : null);
    if (packet.type === "R1" && checks.signature && hostId) this.exchanges.noteR1(packet);
    if (packet.type === "I2") checks.puzzle = this.#solvesPuzzle(packet);
    this.#follow(packet, attribution);
  }

  /** A packet with a damaged HIT matches no key, and would otherwise pass for one between strangers. */
  #checkHeaderHits(packet: Packet, found: Examination): void {
    const { type, sender, receiver } = packet;
    if (type === "I1" && !packet.has(RVS_HMAC) && !packet.has(RELAY_HMAC)) return;
    // R1's signature leaves out the initiator's HIT.
    const original = this.#identities.original(sender) ??
      (type === "R1" ? undefined : this.#identities.original(receiver));
    if (!original) return;
    found.checks.hit = false;
    found.problem = `its header has a damaged ${original}`;
  }

  #checkMac(packet: Packet, checks: Checks): Attribution {
    const required = MACS[packet.type];
    if (!required && !packet.has(base.HIP_MAC)) {
      return { mac: null, exchange: this.exchanges.between(packet.sender, packet.receiver)[0] };
    }
    const attribution = packet.type === "I2" ? this.exchanges.begin(packet) : this.exchanges.attribute(packet);
    checks.mac = packet.has(required ?? base.HIP_MAC) && attribution.mac;
    return attribution;
  }

  #solvesPuzzle(i2: Packet): boolean {
    const { difficulty, i, j } = i2.require(base.SOLUTION);
    const hash = hashOfHit(i2.receiver);
    const challenge = { difficulty, i, initiator: i2.sender, responder: i2.receiver };
    return hash !== undefined && puzzleTest({ ...challenge, hash }, this.dialect)(j);
  }

  /** Notes the SAs and ports that a packet announces, even one that failed, so that it hides no later packets. */
  #follow(packet: Packet, { exchange, mac }: Attribution): void {
    const port = packet.get(HIP_TRANSPORT_MODE)?.port;
    if (port) this.signalingPorts.add(`${packet.sender} ${port}`);
    if (!exchange) return;
    for (const { oldSpi, newSpi, keymatIndex } of packet.all(base.ESP_INFO)) {
      if (newSpi === 0 || newSpi === oldSpi) continue;
      const announcement = exchange.announce(packet.sender, newSpi, keymatIndex, mac === true);
      if (!announcement) continue;
      this.esp.add(announcement);
      if (mac && packet.type === "UPDATE") exchange.noteRekey(packet.sender, packet.get(base.DIFFIE_HELLMAN)?.[0]);
    }
  }
}

export function typeOf(bytes: Uint8Array): Finding["type"] {
  const names = Object.keys(packetTypes) as PacketType[];
  return names.find((name) => packetTypes[name] === (bytes[headerOffsets.type] & 0x7f)) ?? "UNKNOWN";
}

function describe({ version }: Packet, tlv: ReceivedTlv): ParameterReport {
  const { type, contents } = tlv;
  const kind = type === base.HOST_ID.type ? profiles[version].hostId : knownParameters.find((p) => p.type === type);
  try {
    return { type, name: kind?.name ?? "UNKNOWN", value: kind ? new Parameters([tlv]).get<unknown>(kind) : contents };
  } catch (error) {
    if (!(error instanceof Malformed)) throw error;
    return { type, name: kind!.name, malformed: true, value: contents };
  }
}
