/** The ENCRYPTED parameter (RFC 7401 §5.2.18). */
import { plainCiphers } from "../crypto/plain_ciphers.ts";
import type { HipCipher } from "../registry/hip_ciphers.ts";
import { concat } from "./bytes.ts";
import { ENCRYPTED } from "./parameters/base.ts";
import { encodeTlv, Parameters, type ReceivedTlv, type Tlv, tlvAt } from "./tlv.ts";

export interface EncryptionKey {
  readonly cipher: HipCipher;
  readonly key: Uint8Array;
}

export function encryptParameters(
  parameters: readonly Tlv[],
  { cipher, key }: EncryptionKey,
  random: (length: number) => Uint8Array,
): Tlv {
  const plain = concat(...parameters.toSorted((a, b) => a.type - b.type).map(encodeTlv));
  const padding = cipher.blockBytes && cipher.blockBytes - plain.length % cipher.blockBytes;
  const padded = concat(plain, new Uint8Array(padding).fill(padding));
  const iv = random(cipher.blockBytes);
  return ENCRYPTED.of(concat(iv, plainCiphers[cipher.cipher].encrypt(key, iv, padded)));
}

/**
 * The parameters inside all of a packet's ENCRYPTED parameters; none if they do not decrypt. Reading stops where no
 * parameter fits, which passes over PKCS #5 padding and also accepts OpenHIP's lack of it.
 */
export function decryptParameters(outer: Parameters, { cipher, key }: EncryptionKey): Parameters {
  const tlvs: ReceivedTlv[] = [];
  for (const data of outer.all(ENCRYPTED)) {
    if (data.length <= cipher.blockBytes || data.length % (cipher.blockBytes || 1) !== 0) continue;
    const [iv, encrypted] = [data.subarray(0, cipher.blockBytes), data.subarray(cipher.blockBytes)];
    const plain = plainCiphers[cipher.cipher].decrypt(key, concat(iv), concat(encrypted));
    for (let tlv = tlvAt(plain, 0); tlv; tlv = tlvAt(plain, tlv.offset + tlv.whole.length)) tlvs.push(tlv);
  }
  return new Parameters(tlvs);
}
