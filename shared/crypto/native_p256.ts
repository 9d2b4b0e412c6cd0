/**
 * The two costly operations of P-256, in the runtime's own code. It is over twice as fast as @noble/curves once that
 * has been optimised, and has no slow first calls. Points are in SEC 1's form, and the caller has validated them.
 */
import { createECDH, createPublicKey, verify } from "node:crypto";

const WIDTH = 32;

export function p256SharedSecret(scalar: Uint8Array, point: Uint8Array): Uint8Array {
  const ecdh = createECDH("prime256v1");
  ecdh.setPrivateKey(scalar);
  return new Uint8Array(ecdh.computeSecret(point));
}

/** `signature` is r and s. */
export function p256Verifies(point: Uint8Array, hash: string, message: Uint8Array, signature: Uint8Array): boolean {
  const [x, y] = [1, 1 + WIDTH].map((at) =>
    point.subarray(at, at + WIDTH).toBase64({ alphabet: "base64url", omitPadding: true })
  );
  const key = createPublicKey({ key: { kty: "EC", crv: "P-256", x, y }, format: "jwk" });
  return verify(hash, message, { key, dsaEncoding: "ieee-p1363" }, signature);
}
