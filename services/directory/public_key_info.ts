import { Buffer } from "node:buffer";
import { createPublicKey } from "node:crypto";
import type { HostIdentity } from "../../shared/crypto/identity.ts";

const base64url = (bytes: Uint8Array): string => Buffer.from(bytes).toString("base64url");

/** A Host Identity as a JSON Web Key: ECDSA is a curve label, X and Y, and RSA is laid out as in RFC 3110 §2. */
function webKey({ type, bytes }: HostIdentity): Record<string, string> | undefined {
  if (type === "rsa") {
    const [start, length] = bytes[0] === 0 ? [3, bytes[1] << 8 | bytes[2]] : [1, bytes[0]];
    const [e, n] = [bytes.subarray(start, start + length), bytes.subarray(start + length)].map(base64url);
    return { kty: "RSA", e, n };
  }
  if (type !== "ecdsa-p256" && type !== "ecdsa-p384") return undefined;
  const [crv, width] = type === "ecdsa-p256" ? ["P-256", 32] : ["P-384", 48];
  return { kty: "EC", crv, x: base64url(bytes.subarray(-2 * width, -width)), y: base64url(bytes.subarray(-width)) };
}

/** The SubjectPublicKeyInfo of a key that may join a network: ECDSA P-256 or P-384, or RSA of 2,048 bits or more. */
export function publicKeyInfo(identity: HostIdentity): Uint8Array | undefined {
  const key = identity.weak ? undefined : webKey(identity);
  return key && new Uint8Array(createPublicKey({ key, format: "jwk" }).export({ format: "der", type: "spki" }));
}
