import { type ECDSA, ecdsa, weierstrass } from "@noble/curves/abstract/weierstrass.js";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { concatBytes } from "@noble/hashes/utils.js";
import type { CurveName } from "../registry/dh_groups.ts";
import { p256PublicPoint } from "./native_p256.ts";

/** SEC 2, version 1.0, §2.4.2. Its order is one bit longer than its field. */
const secp160r1 = ecdsa(
  weierstrass({
    p: 0xffffffffffffffffffffffffffffffff7fffffffn,
    a: 0xffffffffffffffffffffffffffffffff7ffffffcn,
    b: 0x1c97befc54bd7a8b65acf89f81d4d4adc565fa45n,
    Gx: 0x4a96b5688ef573284664698968c38bb913cbfc82n,
    Gy: 0x23a628553168947d59dcc912042351377ac5fb32n,
    n: 0x0100000000000000000001f4c8f927aed3ca752257n,
    h: 1n,
  }),
  sha1,
);

export const curves: Readonly<Record<CurveName, ECDSA>> = { p256, p384, p521, secp160r1 };

export type Random = (length: number) => Uint8Array;

const UNCOMPRESSED = Uint8Array.of(4);

export function randomScalar(curve: ECDSA, random: Random): Uint8Array {
  return curve.utils.randomSecretKey(random(curve.lengths.seed!));
}

/** X and Y, as HIP sends them. */
export function publicPoint(curve: ECDSA, scalar: Uint8Array): Uint8Array {
  return (curve === p256 ? p256PublicPoint(scalar) : curve.getPublicKey(scalar, false)).subarray(1);
}

/** Reads X and Y, with or without a leading 04. Gives the SEC 1 form, or undefined unless it is on the curve. */
export function parsePoint(curve: ECDSA, bytes: Uint8Array): Uint8Array | undefined {
  const point = bytes.length % 2 === 0 ? concatBytes(UNCOMPRESSED, bytes) : bytes;
  return curve.utils.isValidPublicKey(point, false) ? point : undefined;
}
