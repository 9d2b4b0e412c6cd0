import { generateKeyPairSync, sign } from "node:crypto";
import { bitString, element, integer, oid, sequence, tags } from "../../shared/crypto/der.ts";

const moreTags = { utf8: 0x0c, utcTime: 0x17, generalizedTime: 0x18, set: 0x31 };
const ECDSA_WITH_SHA256 = sequence(oid("2a8648ce3d040302"));
const COMMON_NAME = oid("550403");

const text = (tag: number, value: string): Uint8Array => element(tag, new TextEncoder().encode(value));

/** A new key and a self-signed certificate for it (RFC 5280 §4.1), in PEM. They prove nothing, and are never stored. */
export function throwAwayCertificate(): { key: string; cert: string } {
  const { privateKey, publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const name = sequence(element(moreTags.set, sequence(COMMON_NAME, text(moreTags.utf8, "hipnet"))));
  const signed = sequence(
    element(tags.context0, integer(2n)),
    integer(BigInt(Date.now())),
    ECDSA_WITH_SHA256,
    name,
    sequence(text(moreTags.utcTime, "200101000000Z"), text(moreTags.generalizedTime, "99991231235959Z")),
    name,
    new Uint8Array(publicKey.export({ format: "der", type: "spki" })),
  );
  const certificate = sequence(
    signed,
    ECDSA_WITH_SHA256,
    bitString(new Uint8Array(sign("sha256", signed, privateKey))),
  );
  const lines = certificate.toBase64().replace(/.{1,64}/g, "$&\n");
  return {
    key: String(privateKey.export({ format: "pem", type: "pkcs8" })),
    cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`,
  };
}
