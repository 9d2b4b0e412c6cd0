/** hipnet's own parameters for hybrid keys, private ESP suites and pieces (docs/reference/extensions.md). */
import { isPrivateSuite } from "../../registry/esp_suites.ts";
import { concat, u16, u32 } from "../bytes.ts";
import { parameter, type Parameters, type Tlv } from "../tlv.ts";
import { ESP_TRANSFORM, opaque } from "./base.ts";

/** The number that IKEv2 has for ML-KEM-768. */
export const ML_KEM_768 = 36;

/** The key encapsulation mechanisms that R1 offers, or the one that I2 has chosen. */
export const KEM_LIST = parameter<readonly number[]>(41000, "KEM_LIST", {
  read: (r) => r.list(() => r.u16()),
  write: (ids) => u16(...ids),
});

export const KEM_KEY = parameter(41002, "KEM_KEY", opaque);
export const KEM_CIPHERTEXT = parameter(41004, "KEM_CIPHERTEXT", opaque);

const flag = { read: (): true => true, write: (): Uint8Array => new Uint8Array() };

/** In a hybrid I2: the initiator still receives on the SAs of an earlier exchange. */
export const OLD_SAS_KEPT = parameter<true>(41006, "OLD_SAS_KEPT", flag);
/** In a hybrid R2: the responder does not send on its new SA before it knows that R2 has arrived. */
export const SA_WITHHELD = parameter<true>(41008, "SA_WITHHELD", flag);

/** Takes the place of ESP_TRANSFORM. Its numbers have 32 bits, and those above 65535 are hipnet's own. */
export const ESP_SUITE_LIST = parameter<readonly number[]>(41010, "ESP_SUITE_LIST", {
  read: (r) => r.list(() => r.u32()),
  write: (ids) => u32(...ids),
});

/** ESP_TRANSFORM holds only the numbers of IANA's registry, and is all that a plain RFC 7402 host reads. */
export function suiteParameters(suites: readonly number[]): Tlv[] {
  const standard = ESP_TRANSFORM.of(suites.filter((suite) => !isPrivateSuite(suite)));
  return suites.some(isPrivateSuite) ? [standard, ESP_SUITE_LIST.of(suites)] : [standard];
}

export function suitesIn(packet: Parameters): readonly number[] {
  return packet.get(ESP_SUITE_LIST) ?? packet.get(ESP_TRANSFORM) ?? [];
}

export const PIECE_DIGEST_BYTES = 32;

export interface Piece {
  /** The digest of the next piece, or zeros in the last. */
  readonly next: Uint8Array;
  readonly data: Uint8Array;
}

export const PIECE = parameter<Piece>(41012, "PIECE", {
  read: (r) => ({ next: r.take(PIECE_DIGEST_BYTES), data: r.rest() }),
  write: ({ next, data }) => concat(next, data),
});
