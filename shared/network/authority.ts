/** Checks what a network's authority has signed. Certificates are X.509 v3, with HITs as RFC 8002 §3 places them. */
import { Buffer } from "node:buffer";
import { type KeyObject, X509Certificate } from "node:crypto";
import { equalBytes } from "@noble/curves/utils.js";
import { concatBytes } from "@noble/hashes/utils.js";
import * as der from "../crypto/der.ts";
import { type HostIdentity, parseHostIdentity } from "../crypto/identity.ts";
import { hiAlgorithms } from "../crypto/orchid.ts";
import type { Hit } from "../net/hit.ts";
import { parseIp } from "../net/ip.ts";
import type { Charter } from "./charter.ts";
import { MAX_CERTIFICATE_BYTES, Member } from "./member.ts";
import { readCharter } from "./signed_charter.ts";

/** The curve label of P-256 in a Host Identity (RFC 7401 §5.2.9). */
const P256_LABEL = Uint8Array.of(0, 1);
const ECDSA_WITH_SHA384 = der.sequence(der.oid("2a8648ce3d040303"));

/** RFC 5280 §4.1. `signature` is the DER of r and s. */
export function wrapCertificate(signedPart: Uint8Array, signature: Uint8Array): Uint8Array {
  return der.sequence(signedPart, ECDSA_WITH_SHA384, der.bitString(signature));
}

/** The signature covers only the inner part, so the wrapping must be exactly the one that the authority makes. */
function isWrappedRight(certificate: Uint8Array): boolean {
  const [signed, , bits] = der.members(certificate);
  return equalBytes(certificate, wrapCertificate(der.sequence(signed.contents), bits.contents.subarray(1)));
}

function memberIn({ subject, subjectAltName = "", serialNumber, validFrom, validTo }: X509Certificate): Member {
  const attributes = (type: string): string[] =>
    subject.split("\n").flatMap((line) => line.startsWith(`${type}=`) ? line.slice(type.length + 1) : []);
  const [hit, ipv4] = subjectAltName.split(", ").map((name) => parseIp(name.replace("IP Address:", "")));
  return Member.parse({
    hit,
    ipv4,
    name: attributes("CN")[0],
    groups: attributes("OU"),
    // The serial number is the byte 01, the enrolment, and the time of issue.
    enrolment: serialNumber.toLowerCase().replace(/^0?1/, "").slice(0, 16),
    issued: Date.parse(validFrom) / 1000,
    expires: Date.parse(validTo) / 1000,
  });
}

/** What a member's certificate says, whoever has signed it. */
export function claimsOf(certificate: Uint8Array): Member | undefined {
  try {
    return memberIn(new X509Certificate(certificate));
  } catch {
    return undefined;
  }
}

/** The public half of a network's authority. */
export class Authority {
  /** The network's identity: the HIT of the authority's key. */
  readonly network: Hit;
  /** Its self-signed certificate. */
  readonly root: Uint8Array;
  readonly #key: KeyObject;
  readonly #identity: HostIdentity;

  private constructor(root: Uint8Array) {
    this.root = root;
    this.#key = new X509Certificate(root).publicKey;
    const { x = "", y = "" } = this.#key.export({ format: "jwk" });
    const bytes = concatBytes(P256_LABEL, ...[x, y].map((number) => Buffer.from(number, "base64url")));
    this.#identity = parseHostIdentity(2, { algorithm: hiAlgorithms.ecdsa, bytes });
    this.network = this.#identity.hit;
  }

  /** Undefined unless `root` is a certificate with a P-256 key. Compare `network` with the one that you expect. */
  static of(root: Uint8Array): Authority | undefined {
    try {
      return new Authority(root);
    } catch {
      return undefined;
    }
  }

  /** What a certificate says, if this authority signed it. Whether it still holds is the charter's to say. */
  member(certificate: Uint8Array): Member | undefined {
    try {
      if (certificate.length > MAX_CERTIFICATE_BYTES || !isWrappedRight(certificate)) return undefined;
      const parsed = new X509Certificate(certificate);
      return parsed.verify(this.#key) ? memberIn(parsed) : undefined;
    } catch {
      return undefined;
    }
  }

  /** What a charter says, if this authority signed it. */
  charter(signed: Uint8Array): Charter | undefined {
    return readCharter(signed, this.#identity);
  }
}

export function certificatePem(certificate: Uint8Array): string {
  return new X509Certificate(certificate).toString();
}
