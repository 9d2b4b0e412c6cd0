/** HIP_SIGNATURE and HIP_SIGNATURE_2 (RFC 7401 §6.4.2). */
import { equalBytes } from "@noble/ciphers/utils.js";
import type { HostIdentity, LocalIdentity } from "../crypto/identity.ts";
import type { Dialect } from "../registry/dialects.ts";
import { concat } from "./bytes.ts";
import { appendParameters, HEADER_BYTES, headerOffsets, Packet, withOwnLength } from "./packet.ts";
import { HIP_SIGNATURE, HIP_SIGNATURE_2, PUZZLE, puzzleOffsets } from "./parameters/base.ts";
import { profiles } from "./profile.ts";
import { type Parameter, TLV_HEADER_BYTES } from "./tlv.ts";

function kindFor({ type }: Packet, dialect: Dialect): Parameter<Uint8Array> {
  return type === "R1" || (type === "R2" && dialect.r2SignatureType2) ? HIP_SIGNATURE_2 : HIP_SIGNATURE;
}

/** The bytes before `end`. An R1's leave out what is filled in for each initiator. */
function scope(packet: Packet, end: number): Uint8Array {
  const bytes = withOwnLength(concat(packet.bytes.subarray(0, end)));
  if (packet.type !== "R1") return bytes;
  bytes.fill(0, headerOffsets.receiver, HEADER_BYTES);
  const puzzle = packet.find(PUZZLE);
  if (!puzzle) return bytes;
  const start = puzzle.offset + TLV_HEADER_BYTES;
  return bytes.fill(0, start + puzzleOffsets.opaque, start + puzzle.contents.length);
}

export function appendSignature(bytes: Uint8Array, signer: LocalIdentity, dialect: Dialect = {}): Uint8Array {
  const packet = Packet.parse(bytes);
  const algorithm = profiles[signer.version].signatureAlgorithm(signer.algorithm);
  const signature = signer.sign(scope(packet, bytes.length));
  return appendParameters(bytes, [kindFor(packet, dialect).of(concat(algorithm, signature))]);
}

/** False if the parameter is missing. */
export function verifySignature(packet: Packet, signer: HostIdentity, dialect: Dialect = {}): boolean {
  const tlv = packet.find(kindFor(packet, dialect));
  const algorithm = profiles[signer.version].signatureAlgorithm(signer.algorithm);
  if (!tlv || !equalBytes(tlv.contents.subarray(0, algorithm.length), algorithm)) return false;
  return signer.verify(scope(packet, tlv.offset), tlv.contents.subarray(algorithm.length));
}
