/** RSA identities (RFC 3110 §2). HIPv2 signs with PSS, HIPv1 with PKCS #1 v1.5. */
import { Buffer } from "node:buffer";
import { constants, createPrivateKey, createPublicKey, generateKeyPairSync, sign, verify } from "node:crypto";
import { bitLen, bytesToNumberBE, numberToVarBytesBE } from "@noble/curves/utils.js";
import { concatBytes } from "@noble/hashes/utils.js";
import * as der from "../der.ts";
import { hiAlgorithms } from "../orchid.ts";
import { type PrivateKey, type PublicKey, type Signing, UnusableKey } from "./scheme.ts";

export const RSA_OID = "2a864886f70d010101";
export const RSA_PSS_OID = "2a864886f70d01010a";

const modulusBits = { least: 1024, strong: 2048, most: 4096 };
/** A longer exponent would only let a peer choose how long verification takes. */
const MAX_EXPONENT_BITS = 33;
const PSS_SALT_BYTES = 32;
const DER_NULL = Uint8Array.of(5, 0);

function padding({ version }: Signing, saltLength: number): { padding?: number; saltLength?: number } {
  return version === 2 ? { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength } : {};
}

export function rsaPublicKey(bytes: Uint8Array): PublicKey {
  const [start, length] = bytes[0] === 0 ? [3, bytes[1] << 8 | bytes[2]] : [1, bytes[0]];
  const [e, n] = [bytes.subarray(start, start + length), bytes.subarray(start + length)].map(bytesToNumberBE);
  const bits = bitLen(n);
  if (bits < modulusBits.least || bits > modulusBits.most) {
    throw new UnusableKey(`its RSA modulus has ${bits} bits, not ${modulusBits.least} to ${modulusBits.most}`);
  }
  if (e < 3n || e % 2n === 0n || bitLen(e) > MAX_EXPONENT_BITS || n % 2n === 0n) {
    throw new UnusableKey("its RSA exponent or modulus is not valid");
  }
  const pkcs1 = Buffer.from(der.sequence(der.integer(n), der.integer(e)));
  const key = createPublicKey({ key: pkcs1, format: "der", type: "pkcs1" });
  return {
    type: "rsa",
    weak: bits < modulusBits.strong,
    verify: (how, message, signature) =>
      verify(how.hash, message, { key, ...padding(how, constants.RSA_PSS_SALTLEN_AUTO) }, signature),
  };
}

/** Reads an RSAPrivateKey (RFC 8017 §A.1.2). */
export function readRsaKey(pkcs1: Uint8Array): PrivateKey {
  const [, n, e] = der.members(pkcs1).map((member) => numberToVarBytesBE(der.numberOf(member)));
  const key = createPrivateKey({ key: Buffer.from(pkcs1), format: "der", type: "pkcs1" });
  return {
    algorithm: hiAlgorithms.rsa,
    hostIdentity: concatBytes(Uint8Array.of(e.length), e, n),
    pkcs8: der.privateKeyInfo([der.oid(RSA_OID), DER_NULL], pkcs1),
    sign: (how, message) => sign(how.hash, message, { key, ...padding(how, PSS_SALT_BYTES) }),
  };
}

export function generateRsaKey(): PrivateKey {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: modulusBits.strong });
  return readRsaKey(privateKey.export({ format: "der", type: "pkcs1" }));
}
