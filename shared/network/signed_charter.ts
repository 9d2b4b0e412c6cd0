import { deflateRawSync, inflateRawSync } from "node:zlib";
import { concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { decode, encode } from "../bus/encoding.ts";
import type { HostIdentity, LocalIdentity } from "../crypto/identity.ts";
import { Charter } from "./charter.ts";

const MAX_INFLATED_BYTES = 8e6;
const SIGNATURE_BYTES = 64;
/** Keeps a charter's signature from being taken for any other that the authority makes. */
const CONTEXT = utf8ToBytes("hipnet charter 1\0");

/** Deflated JSON, and then the signature's r and s. */
export function signCharter(charter: Charter, authority: LocalIdentity): Uint8Array {
  const body = deflateRawSync(encode(Charter, charter));
  return concatBytes(body, authority.sign(concatBytes(CONTEXT, body)));
}

/** Nothing is inflated or parsed before the signature has been checked. */
export function readCharter(signed: Uint8Array, authority: HostIdentity): Charter | undefined {
  const [body, signature] = [signed.subarray(0, -SIGNATURE_BYTES), signed.subarray(-SIGNATURE_BYTES)];
  if (!authority.verify(concatBytes(CONTEXT, body), signature)) return undefined;
  try {
    const charter = decode(Charter, inflateRawSync(body, { maxOutputLength: MAX_INFLATED_BYTES }));
    return "value" in charter ? charter.value : undefined;
  } catch {
    return undefined;
  }
}
