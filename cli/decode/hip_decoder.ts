import { hashOfHit } from "../../shared/crypto/hashes.ts";
import { puzzleTest } from "../../shared/crypto/puzzle.ts";
import type { Dialect } from "../../shared/registry/dialects.ts";
import { Malformed } from "../../shared/wire/bytes.ts";
import { decryptParameters } from "../../shared/wire/encrypted.ts";
import { knownParameters } from "../../shared/wire/known_parameters.ts";
import { headerOffsets, Packet, type PacketType, packetTypes } from "../../shared/wire/packet.ts";
import * as base from "../../shared/wire/parameters/base.ts";
import { PIECE } from "../../shared/wire/parameters/extensions.ts";
import { RELAY_FROM, RELAY_HMAC } from "../../shared/wire/parameters/nat.ts";
import { FROM, RVS_HMAC } from "../../shared/wire/parameters/rendezvous.ts";
import { HIP_TRANSPORT_MODE } from "../../shared/wire/parameters/transport_mode.ts";
import { isPiece } from "../../shared/wire/pieces.ts";
import { profiles } from "../../shared/wire/profile.ts";
import { verifySignature } from "../../shared/wire/signature.ts";
import { Parameters, type ReceivedTlv } from "../../shared/wire/tlv.ts";
import { Annexes } from "./annexes.ts";
import type { Provisional } from "./backlog.ts";
import type { EspDecoder } from "./esp_decoder.ts";
import { type Attribution, Exchanges } from "./exchanges.ts";
import { explainParameter, isLetter, Letters } from "./network_contents.ts";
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

const NONE = new Parameters([]);

/** What the checks of one packet have found so far. A parameter that cannot be read ends them. */
interface Examination {
  readonly checks: Checks;
  /** The parameters inside the packet's ENCRYPTED, and inside that of its annex. */
  hidden: Parameters;
  hiddenInAnnex: Parameters;
  problem?: string;
  letter?: object;
  /** The packet lacks a piece, or is a piece that no whole packet has named. */
  waits?: boolean;
}

/** Verifies HIP packets in the order of a capture, and tells the ESP decoder of the SAs that they set up. */
export class HipDecoder {
  readonly exchanges: Exchanges;
  /** The TCP ports that hosts have named for ESP-TCP, as "HIT port". */
  readonly signalingPorts = new Set<string>();
  readonly #identities: SeenIdentities;
  readonly #annexes = new Annexes();
  readonly #letters = new Letters();

  constructor(keyLog: KeyLog, readonly dialect: Dialect, readonly esp: EspDecoder) {
    this.exchanges = new Exchanges(keyLog, dialect);
    this.#identities = new SeenIdentities(keyLog.hits);
  }

  /** Verifies one packet. `outer` holds the results of the checks on the IP or ESP packet that carried it. */
  decode(bytes: Uint8Array, outer: Checks = {}, isInEsp = false): Provisional {
    const found: Examination = { checks: { ...outer }, hidden: NONE, hiddenInAnnex: NONE };
    let packet: Packet | undefined;
    try {
      packet = Packet.parse(bytes);
      if (packet.has(PIECE) && !isPiece(packet)) {
        packet = this.#annexes.complete(packet) ?? packet;
        found.waits = !packet.annex;
        if (found.waits) found.problem = "a piece of it is missing or damaged";
      }
      this.#examine(packet, found, isInEsp);
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      found.checks.syntax = false;
      found.problem = error.offset ? `${error.reason} at byte ${error.offset}` : error.reason;
    }
    const { checks, hidden, hiddenInAnnex, problem, letter, waits } = found;
    const common = { type: typeOf(bytes), verified: verdictOf(checks), checks, problem, length: bytes.length };
    if (!packet) return common;
    const { version, sender, receiver } = packet;
    if (packet.annex) this.#annexes.vouch(packet, common.verified);
    const all = (tlvs: readonly ReceivedTlv[], place: Partial<ParameterReport> = {}): ParameterReport[] =>
      tlvs.map((tlv) => explainParameter({ ...describe(packet, tlv), ...place }));
    const parameters = [
      ...all(packet.tlvs),
      ...all(hidden.tlvs, { encrypted: true }),
      ...all(packet.annex ?? [], { annex: true }),
      ...all(hiddenInAnnex.tlvs, { annex: true, encrypted: true }),
    ];
    const again = waits ? () => this.decode(bytes, outer, isInEsp) : undefined;
    return { ...common, version, sender, receiver, parameters, letter, again };
  }

  #examine(packet: Packet, found: Examination, isInEsp: boolean): void {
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

    if (isPiece(packet)) return this.#examinePiece(packet, found);
    if (isLetter(packet) && isInEsp) return this.#examineLetter(packet, found);

    const attribution = this.#checkMac(packet, checks);
    const { exchange } = attribution;
    if (exchange) {
      const { encryption } = exchange.hipKeys(packet.sender);
      found.hidden = decryptParameters(packet, encryption);
      found.hiddenInAnnex = decryptParameters(new Parameters(packet.annex ?? []), encryption);
    }
    const hostId = [packet, found.hidden, found.hiddenInAnnex].find((parameters) => parameters.has(base.HOST_ID));
    if (hostId && (hostId === packet || checks.mac !== null)) {
      checks.hit = this.#identities.learn(packet, hostId) && checks.hit !== false;
    }
    if (!hostId && (packet.type === "R1" || (packet.type === "I2" && checks.mac && !found.waits))) checks.hit = false;

    const signer = this.#identities.identity(packet.sender);
    const signed = packet.has(base.HIP_SIGNATURE) || packet.has(base.HIP_SIGNATURE_2);
    checks.signature = signed && (signer ? verifySignature(packet, signer, this.dialect) : null);
    if (packet.type === "R1" && checks.signature && hostId) this.exchanges.noteR1(packet);
    if (packet.type === "I2") checks.puzzle = this.#solvesPuzzle(packet);
    this.#follow(packet, attribution);
  }

  /** A piece of an I2 has no MAC of its own, so only the digest in a whole I2 verifies it. */
  #examinePiece(piece: Packet, found: Examination): void {
    const { checks } = found;
    this.#annexes.add(piece);
    if (!piece.has(base.SOLUTION)) {
      return void (checks.mac = piece.has(base.HIP_MAC) && this.exchanges.attribute(piece).mac);
    }
    const verdict = this.#annexes.verdictOf(piece);
    checks.puzzle = this.#solvesPuzzle(piece);
    checks.digest = verdict ?? null;
    found.waits = verdict === undefined;
    if (found.waits) found.problem = "no whole I2 names this piece";
  }

  /** A letter has no signature. The ESP packet around it vouches for it. */
  #examineLetter(packet: Packet, found: Examination): void {
    const letter = this.#letters.read(packet);
    if (letter === "malformed") throw new Malformed("bad-letter");
    found.checks.icv = true;
    found.letter = letter;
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
