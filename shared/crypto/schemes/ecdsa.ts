/** ECDSA and ECDSA_LOW identities: a curve label, X and Y; signatures are r and s (RFC 7401 §5.2.9, RFC 6090). */
import { bytesToNumberBE, equalBytes, numberToBytesBE } from "@noble/curves/utils.js";
import { bytesToHex, concatBytes } from "@noble/hashes/utils.js";
import { curves, parsePoint, publicPoint, type Random, randomScalar } from "../curves.ts";
import * as der from "../der.ts";
import { hashes } from "../hashes.ts";
import { P256_OID, p256Sign, p256Verifies } from "../native_p256.ts";
import { hiAlgorithms } from "../orchid.ts";
import { type PrivateKey, type PublicKey, UnusableKey } from "./scheme.ts";

export const EC_OID = "2a8648ce3d0201";

const variants = [
  { type: "ecdsa-p256", algorithm: hiAlgorithms.ecdsa, label: 1, curve: curves.p256, oid: P256_OID },
  { type: "ecdsa-p384", algorithm: hiAlgorithms.ecdsa, label: 2, curve: curves.p384, oid: "2b81040022" },
  { type: "ecdsa-low", algorithm: hiAlgorithms.ecdsaLow, label: 1, curve: curves.secp160r1, oid: "2b81040008" },
] as const;
type Variant = typeof variants[number];

/** Other hosts do not normalise s, and the hash is the HIT suite's, not the curve's. */
const options = { prehash: false, lowS: false };

export function ecdsaPublicKey(algorithm: number, bytes: Uint8Array): PublicKey {
  const label = bytes[0] << 8 | bytes[1];
  const variant = variants.find((v) => v.algorithm === algorithm && v.label === label);
  const point = variant && parsePoint(variant.curve, bytes.subarray(2));
  if (!point) throw new UnusableKey("it is not a point on a curve that HIP defines");
  const { type, curve } = variant;
  const { BYTES: scalarBytes } = curve.Point.Fn;
  return {
    type,
    weak: type === "ecdsa-low",
    verify({ hash }, message, signature): boolean {
      // On secp160r1 some write r and s as wide as the field, which is a byte less than the order.
      const half = signature.length / 2;
      if (half !== scalarBytes && half !== curve.Point.Fp.BYTES) return false;
      if (type === "ecdsa-p256") return p256Verifies(point, hash, message, signature);
      const pad = new Uint8Array(scalarBytes - half);
      const padded = concatBytes(pad, signature.subarray(0, half), pad, signature.subarray(half));
      return curve.verify(padded, hashes[hash](message), point, options);
    },
  };
}

function privateKey({ algorithm, label, curve, oid }: Variant, scalar: Uint8Array): PrivateKey {
  const point = publicPoint(curve, scalar);
  const sec1 = der.sequence(
    der.integer(1n),
    der.element(der.tags.octets, scalar),
    der.element(der.tags.context1, der.bitString(concatBytes(Uint8Array.of(4), point))),
  );
  return {
    algorithm,
    hostIdentity: concatBytes(Uint8Array.of(0, label), point),
    pkcs8: der.privateKeyInfo([der.oid(EC_OID), der.oid(oid)], sec1),
    sign({ hash }, message): Uint8Array {
      const digest = hashes[hash](message);
      return curve === curves.p256 ? p256Sign(scalar, digest) : curve.sign(digest, scalar, options);
    },
  };
}

export function generateEcdsaKey(type: Variant["type"], random: Random): PrivateKey {
  const variant = variants.find((v) => v.type === type)!;
  return privateKey(variant, randomScalar(variant.curve, random));
}

/** Reads an ECPrivateKey (RFC 5915). PKCS #8 names the curve outside it. */
export function readEcdsaKey(sec1: Uint8Array, outerCurve?: der.Element): PrivateKey {
  const [, secret, ...optional] = der.members(sec1);
  const tagged = (tag: number): der.Element | undefined =>
    optional.filter((e) => e.tag === tag).flatMap((e) => der.elements(e.contents))[0];
  const named = outerCurve ?? tagged(der.tags.context0);
  const variant = variants.find(({ oid }) => named && oid === bytesToHex(named.contents));
  if (!variant) throw new UnusableKey("its curve is not one that HIP defines (P-256, P-384 or secp160r1, by name)");
  const { curve } = variant;
  const scalar = numberToBytesBE(bytesToNumberBE(secret.contents), curve.Point.Fn.BYTES);
  const stored = tagged(der.tags.context1)?.contents.subarray(1);
  const computed = stored && curve.Point.fromBytes(concatBytes(Uint8Array.of(4), publicPoint(curve, scalar)));
  if (computed && !equalBytes(stored, computed.toBytes(stored[0] !== 4))) {
    throw new UnusableKey("it is damaged: its private and public halves do not match");
  }
  return privateKey(variant, scalar);
}
