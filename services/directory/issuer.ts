/** Writes certificates: X.509 v3 (RFC 5280), with the HITs of issuer and subject as RFC 8002 §3 places them. */
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import { AsnConvert, OctetString } from "@peculiar/asn1-schema";
import * as x509 from "@peculiar/asn1-x509";
import * as der from "../../shared/crypto/der.ts";
import type { LocalIdentity } from "../../shared/crypto/identity.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { wrapCertificate } from "../../shared/network/authority.ts";
import type { Member, Seconds } from "../../shared/network/member.ts";
import { publicKeyInfo } from "./public_key_info.ts";

const ECDSA_WITH_SHA384 = "1.2.840.10045.4.3.3";
const Attribute = { COMMON_NAME: "2.5.4.3", ORGANISATION: "2.5.4.10", UNIT: "2.5.4.11" } as const;
/** RFC 5280 §4.1.2.5: no well-defined expiry. */
const NO_EXPIRY: Seconds = Date.parse("9999-12-31T23:59:59Z") / 1000;

function nameOf(...attributes: (readonly [type: string, text: string])[]): x509.Name {
  return new x509.Name(attributes.map(([type, utf8String]) =>
    new x509.RelativeDistinguishedName([
      new x509.AttributeTypeAndValue({ type, value: new x509.AttributeValue({ utf8String }) }),
    ])
  ));
}

function extension(extnID: string, value: object, critical = false): x509.Extension {
  return new x509.Extension({ extnID, critical, extnValue: new OctetString(AsnConvert.serialize(value)) });
}

const generalNames = (...addresses: IpAddress[]): x509.GeneralName[] =>
  addresses.map((iPAddress) => new x509.GeneralName({ iPAddress }));

/** The public key in a certificate that this authority made. */
export function publicKeyIn(certificate: Uint8Array): Uint8Array {
  const { subjectPublicKeyInfo } = AsnConvert.parse(certificate, x509.Certificate).tbsCertificate;
  return new Uint8Array(AsnConvert.serialize(subjectPublicKeyInfo));
}

export class Issuer {
  readonly #identity: LocalIdentity;
  readonly #name: x509.Name;

  constructor(identity: LocalIdentity, networkName: string) {
    this.#identity = identity;
    this.#name = nameOf([Attribute.ORGANISATION, networkName]);
  }

  /** The authority's own certificate. */
  root(): Uint8Array {
    return this.#sign(Uint8Array.of(1), this.#name, publicKeyInfo(this.#identity)!, 0, NO_EXPIRY, [
      extension(x509.id_ce_basicConstraints, new x509.BasicConstraints({ cA: true, pathLenConstraint: 0 }), true),
      extension(x509.id_ce_keyUsage, new x509.KeyUsage(x509.KeyUsageFlags.keyCertSign), true),
      extension(x509.id_ce_subjectAltName, new x509.SubjectAlternativeName(generalNames(this.#identity.hit))),
    ]);
  }

  /** `publicKey` is a SubjectPublicKeyInfo. */
  certificate({ hit, name, groups, ipv4, enrolment, issued, expires }: Member, publicKey: Uint8Array): Uint8Array {
    const serial = concatBytes(Uint8Array.of(1), hexToBytes(enrolment), numberToBytesBE(issued, 5));
    const subject = nameOf(...groups.map((group) => [Attribute.UNIT, group] as const), [Attribute.COMMON_NAME, name]);
    return this.#sign(serial, subject, publicKey, issued, expires, [
      extension(x509.id_ce_subjectAltName, new x509.SubjectAlternativeName(generalNames(hit, ipv4))),
      extension(x509.id_ce_issuerAltName, new x509.IssueAlternativeName(generalNames(this.#identity.hit))),
    ]);
  }

  #sign(
    serial: Uint8Array,
    subject: x509.Name,
    publicKey: Uint8Array,
    from: Seconds,
    to: Seconds,
    extensions: x509.Extension[],
  ): Uint8Array {
    const contents = new x509.TBSCertificate({
      version: x509.Version.v3,
      serialNumber: serial.slice().buffer,
      signature: new x509.AlgorithmIdentifier({ algorithm: ECDSA_WITH_SHA384 }),
      issuer: this.#name,
      validity: new x509.Validity({ notBefore: new Date(1000 * from), notAfter: new Date(1000 * to) }),
      subject,
      subjectPublicKeyInfo: AsnConvert.parse(publicKey, x509.SubjectPublicKeyInfo),
      extensions: new x509.Extensions(extensions),
    });
    const signed = new Uint8Array(AsnConvert.serialize(contents));
    const signature = this.#identity.sign(signed);
    const [r, s] = [signature.subarray(0, signature.length / 2), signature.subarray(signature.length / 2)];
    return wrapCertificate(signed, der.sequence(der.integer(bytesToNumberBE(r)), der.integer(bytesToNumberBE(s))));
  }
}
