/**
 * P-256 identities for a load generator, whose keys and signatures are valid and cost next to nothing. They protect
 * nothing: the keys are consecutive numbers, and all signatures share one nonce.
 */
import { p256 } from "@noble/curves/nist.js";
import { bytesToNumberBE } from "@noble/curves/utils.js";
import { hashes } from "../../shared/crypto/hashes.ts";
import { type LocalIdentity, parseHostIdentity } from "../../shared/crypto/identity.ts";
import { hiAlgorithms } from "../../shared/crypto/orchid.ts";
import { concat, u16 } from "../../shared/wire/bytes.ts";

const { BASE, Fn } = p256.Point;
const randomScalar = () => Fn.fromBytes(p256.utils.randomSecretKey());
const nonce = randomScalar();
const [r, inverse] = [Fn.create(BASE.multiply(nonce).x), Fn.inv(nonce)];
let scalar = randomScalar();
let point = BASE.multiply(scalar);

export function nextLightIdentity(): LocalIdentity {
  const key = ++scalar;
  point = point.add(BASE);
  const bytes = concat(u16(1), point.toBytes(false).subarray(1));
  return {
    ...parseHostIdentity(2, { algorithm: hiAlgorithms.ecdsa, bytes }),
    sign(message) {
      const digest = bytesToNumberBE(hashes.sha384(message).subarray(0, Fn.BYTES));
      return concat(Fn.toBytes(r), Fn.toBytes(Fn.create(inverse * (digest + r * key))));
    },
  };
}
