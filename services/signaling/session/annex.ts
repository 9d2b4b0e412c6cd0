import { hashes } from "../../../shared/crypto/hashes.ts";
import { appendMac } from "../../../shared/wire/mac.ts";
import { appendParameters, buildPacket, type Header, HEADER_BYTES, type TlvList } from "../../../shared/wire/packet.ts";
import { ENCRYPTED, HIP_MAC, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { cutAnnex, PIECE_OVERHEAD_BYTES, SMALL_PACKET_BYTES } from "../../../shared/wire/pieces.ts";
import { type Tlv, totalLength } from "../../../shared/wire/tlv.ts";
import type { Identity } from "../core/identities.ts";
import type { SessionKeys } from "./session_keys.ts";

/** What moves to the annex too, if the packet is still too large. */
const MOVABLE = [ENCRYPTED.type, LOCATOR_SET.type];

export interface Draft {
  readonly header: Header;
  readonly parameters: TlvList;
  /** Only a peer that is known to join pieces may be sent any. */
  readonly annex: TlvList;
  /** Appends the MAC and the signature. */
  seal(packet: Uint8Array): Uint8Array;
}

const sizeOf = (tlvs: readonly Tlv[]): number => tlvs.reduce((sum, tlv) => sum + totalLength(tlv.contents.length), 0);

/** The packets that carry the rest of an annex, and then its own. Throws `Malformed` if it is too large even so. */
export function buildWithAnnex({ local, keys }: { local: Identity; keys: SessionKeys }, draft: Draft): Uint8Array[] {
  const { header, seal } = draft;
  let [parameters, annex] = [draft.parameters, draft.annex].map((list) => list.filter((tlv) => !!tlv));
  if (annex.length === 0) return [seal(buildPacket(header, parameters))];

  const { integrity } = keys.hip("outbound");
  const macBytes = totalLength(hashes[integrity.hash].outputLen);
  // No signature, with its algorithm's number, is longer than the public key and two bytes.
  const room = SMALL_PACKET_BYTES - HEADER_BYTES - macBytes - totalLength(local.bytes.length + 2);
  if (sizeOf(parameters) + PIECE_OVERHEAD_BYTES > room) {
    annex = [...annex, ...parameters.filter(({ type }) => MOVABLE.includes(type))];
    parameters = parameters.filter(({ type }) => !MOVABLE.includes(type));
  }

  // A piece shows that it is worth keeping by the puzzle's solution, or else by a MAC.
  const solution = parameters.find(({ type }) => type === SOLUTION.type);
  const proofBytes = solution ? sizeOf([solution]) : macBytes;
  const [first, ...others] = cutAnnex(annex, room - sizeOf(parameters), SMALL_PACKET_BYTES - HEADER_BYTES - proofBytes);
  // A rendezvous server passes on an UPDATE and no NOTIFY. A relay passes on both.
  const bare = buildPacket({ ...header, type: header.type === "UPDATE" ? "UPDATE" : "NOTIFY" }, [solution]);
  const pieces = others.map((piece) => appendParameters(bare, [piece]));
  return [
    ...solution ? pieces : pieces.map((piece) => appendMac(piece, HIP_MAC, integrity)),
    seal(buildPacket(header, [...parameters, first])),
  ];
}
