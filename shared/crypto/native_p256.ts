/**
 * P-256 with the runtime's own multiplications. They are faster than those of @noble/curves once that has been
 * optimised, have no slow first calls, and need no tables. Points are in SEC 1's form, and the caller has validated them.
 */
import { createECDH, createPrivateKey, createPublicKey, diffieHellman, type KeyObject, verify } from "node:crypto";
import { Buffer } from "node:buffer";
import { mapHashToField } from "@noble/curves/abstract/modular.js";
import { p256 } from "@noble/curves/nist.js";
import { bytesToNumberBE, createHmacDrbg } from "@noble/curves/utils.js";
import { concatBytes, randomBytes } from "@noble/hashes/utils.js";
import * as der from "./der.ts";
import { hashes, hmac } from "./hashes.ts";

export const P256_OID = "2a8648ce3d030107";

const WIDTH = 32;
const { Fn } = p256.Point;

function publicKey(point: Uint8Array): KeyObject {
  const [x, y] = [1, 1 + WIDTH].map((at) =>
    point.subarray(at, at + WIDTH).toBase64({ alphabet: "base64url", omitPadding: true })
  );
  return createPublicKey({ key: { kty: "EC", crv: "P-256", x, y }, format: "jwk" });
}

export function p256PublicPoint(scalar: Uint8Array): Uint8Array {
  const ecdh = createECDH("prime256v1");
  ecdh.setPrivateKey(scalar);
  return new Uint8Array(ecdh.getPublicKey());
}

/** Given a scalar in any other form than RFC 5915's, the runtime computes its public point first, at the same cost again. */
export function p256SharedSecret(scalar: Uint8Array, point: Uint8Array): Uint8Array {
  const curve = der.element(der.tags.context0, der.oid(P256_OID));
  const key = Buffer.from(der.sequence(der.integer(1n), der.element(der.tags.octets, scalar), curve));
  const privateKey = createPrivateKey({ key, format: "der", type: "sec1" });
  return new Uint8Array(diffieHellman({ privateKey, publicKey: publicKey(point) }));
}

/**
 * r and s for a digest of at least 256 bits. The nonce is that of RFC 6979 §3.2, so it depends on no randomness, and a
 * machine that is restored from a snapshot cannot use one for two messages. The runtime's own signing takes twice as long.
 */
export function p256Sign(scalar: Uint8Array, digest: Uint8Array): Uint8Array {
  const [d, h] = [Fn.fromBytes(scalar), Fn.create(bytesToNumberBE(digest.subarray(0, WIDTH)))];
  const prf = (key: Uint8Array, text: Uint8Array): Uint8Array<ArrayBuffer> => hmac("sha256", key, text);
  const untilSigned = createHmacDrbg<Uint8Array>(hashes.sha256.outputLen, WIDTH, prf);
  return untilSigned(concatBytes(scalar, Fn.toBytes(h)), (nonce) => {
    const k = bytesToNumberBE(nonce);
    if (!Fn.isValidNot0(k)) return undefined;
    const r = Fn.create(bytesToNumberBE(p256PublicPoint(nonce).subarray(1, 1 + WIDTH)));
    // The time that BigInt arithmetic takes depends on its operands, so the secret ones are multiplied by a random number.
    const blind = bytesToNumberBE(mapHashToField(randomBytes(p256.lengths.seed), Fn.ORDER));
    const s = Fn.mul(Fn.inv(Fn.mul(blind, k)), Fn.add(Fn.mul(blind, h), Fn.mul(Fn.mul(blind, d), r)));
    return r === 0n || s === 0n ? undefined : concatBytes(Fn.toBytes(r), Fn.toBytes(s));
  });
}

/** `signature` is r and s. */
export function p256Verifies(point: Uint8Array, hash: string, message: Uint8Array, signature: Uint8Array): boolean {
  return verify(hash, message, { key: publicKey(point), dsaEncoding: "ieee-p1363" }, signature);
}
