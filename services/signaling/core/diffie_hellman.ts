import { createDiffieHellman, getDiffieHellman } from "node:crypto";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { dhGroups } from "../../../shared/registry/dh_groups.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { curves, parsePoint, publicPoint, type Random, randomScalar } from "../../../shared/crypto/curves.ts";
import { p256SharedSecret } from "../../../shared/crypto/native_p256.ts";

export interface DhKey {
  readonly group: number;
  /** The public value. */
  readonly value: Uint8Array;
  /** Kij, or undefined if the peer's value is not an element of the group. */
  agree(peerValue: Uint8Array): Uint8Array | undefined;
}

export function generateDhKey(group: number, random: Random): DhKey {
  const row = lookUp(dhGroups, group);
  if (!row) throw new RangeError(`Diffie-Hellman group ${group} is not implemented`);
  if ("modp" in row) return { group, ...modpKey(row.modp, random(row.exponentBytes)) };
  const curve = curves[row.curve];
  const scalar = randomScalar(curve, random);
  return {
    group,
    value: publicPoint(curve, scalar),
    agree(peerValue): Uint8Array | undefined {
      const point = parsePoint(curve, peerValue);
      // RFC 5903 §7: the secret is X alone.
      if (point && row.curve === "p256") return p256SharedSecret(scalar, point);
      return point && curve.getSharedSecret(scalar, point).subarray(1);
    },
  };
}

function modpKey(name: string, exponent: Uint8Array): Omit<DhKey, "group"> {
  const primeBytes = getDiffieHellman(name).getPrime();
  const fullWidth = (bytes: Uint8Array): Uint8Array => numberToBytesBE(bytesToNumberBE(bytes), primeBytes.length);
  const dh = createDiffieHellman(primeBytes, 2);
  dh.setPrivateKey(exponent);
  return {
    value: fullWidth(dh.generateKeys()),
    agree(peerValue): Uint8Array | undefined {
      const [prime, y] = [bytesToNumberBE(primeBytes), bytesToNumberBE(peerValue)];
      return y > 1n && y < prime - 1n && isSquare(y, prime) ? fullWidth(dh.computeSecret(peerValue)) : undefined;
    },
  };
}

/**
 * The Jacobi symbol. Modulo a safe prime the squares are the subgroup of order q, so this is the test of
 * RFC 2785 §3.1 without its full-length exponentiation.
 */
function isSquare(value: bigint, prime: bigint): boolean {
  let positive = true;
  for (let [a, n] = [value, prime]; a !== 0n; [a, n] = [n % a, a]) {
    for (; (a & 1n) === 0n; a >>= 1n) if ((n & 7n) === 3n || (n & 7n) === 5n) positive = !positive;
    if ((a & 3n) === 3n && (n & 3n) === 3n) positive = !positive;
  }
  return positive;
}
