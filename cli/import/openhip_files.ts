// Reads OpenHIP's my_host_identities.xml, known_host_identities.xml and hip.conf.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { invert } from "@noble/curves/abstract/modular.js";
import { DOMParser, type Element, onErrorStopParsing } from "@xmldom/xmldom";
import { decodeText } from "../../shared/config/text_file.ts";
import * as der from "../../shared/crypto/der.ts";
import { HostKey } from "../../shared/crypto/identity.ts";
import { hiAlgorithms } from "../../shared/crypto/orchid.ts";
import { dsaPrivateKey } from "../../shared/crypto/schemes/dsa.ts";
import { readRsaKey } from "../../shared/crypto/schemes/rsa.ts";
import type { PrivateKey } from "../../shared/crypto/schemes/scheme.ts";
import { type Hit, parseHit } from "../../shared/net/hit.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";

export interface OwnIdentity {
  readonly name: string;
  readonly key: HostKey;
  readonly anonymous: boolean;
  readonly acceptsIncoming: boolean;
}

export interface KnownHost {
  /** File and line. */
  readonly where: string;
  readonly name: string;
  readonly hit?: Hit;
  readonly addresses: readonly string[];
  /** OpenHIP knows a rendezvous server only as an address to send I1 to. */
  readonly rendezvous: readonly string[];
}

export interface OpenHipFiles {
  /** The one that OpenHIP prefers comes first. */
  readonly identities: readonly OwnIdentity[];
  readonly hosts: readonly KnownHost[];
  readonly udpDisabled: boolean;
}

export function readOpenHipFiles(directory: string): OpenHipFiles {
  const [mine, known, conf] = ["my_host_identities.xml", "known_host_identities.xml", "hip.conf"]
    .map((name) => join(directory, name));
  if (!existsSync(mine)) {
    throw new UserError(`${mine} does not exist; name OpenHIP's directory, usually /usr/local/etc/hip`, 2);
  }
  const entries = (path: string): Element[] =>
    existsSync(path) ? [...readXml(path).getElementsByTagName("host_identity")] : [];
  const identities = entries(mine).map((entry) => readIdentity(`${mine}:${entry.lineNumber}`, entry));
  if (identities.length === 0) throw new UserError(`${mine} holds no host_identity`, 2);
  const options = existsSync(conf) ? readXml(conf) : undefined;
  const preferred = options && texts(options, "preferred_hi")[0];
  return {
    identities: identities.toSorted((a, b) => Number(b.name === preferred) - Number(a.name === preferred)),
    hosts: entries(known).map((entry) => ({
      where: `${known}:${entry.lineNumber}`,
      name: texts(entry, "name")[0] ?? "",
      hit: hitOf(entry),
      addresses: texts(entry, "addr"),
      rendezvous: texts(entry, "RVS"),
    })),
    udpDisabled: options !== undefined && texts(options, "disable_udp")[0] === "yes",
  };
}

function readXml(path: string): Element {
  let text: string;
  try {
    text = decodeText(path, Deno.readFileSync(path));
  } catch (error) {
    throw error instanceof UserError ? error : new UserError(`cannot read ${path}: ${causeOf(error)}`, 2);
  }
  try {
    return new DOMParser({ onError: onErrorStopParsing }).parseFromString(text.trimEnd(), "text/xml").documentElement!;
  } catch (error) {
    // The parser's own message may quote the private key.
    const line = (error as { locator?: { lineNumber?: number } }).locator?.lineNumber || 1;
    throw new UserError(`${path}:${line}: this is not well-formed XML`, 2);
  }
}

function texts(parent: Element, name: string): string[] {
  return [...parent.getElementsByTagName(name)].map((child) => child.textContent?.trim() ?? "").filter(Boolean);
}

/** OpenHIP also takes 32 hex digits without colons. */
function hitOf(entry: Element): Hit | undefined {
  const text = texts(entry, "HIT")[0] ?? "";
  return parseHit(text.includes(":") ? text : text.replace(/^0x/i, "").replace(/.{4}(?!$)/g, "$&:"));
}

function readIdentity(where: string, entry: Element): OwnIdentity {
  try {
    const key = new HostKey(readPrivateKey(entry));
    const { hit, sign, verify, bytes } = key.identity(1);
    if (!verify(bytes, sign(bytes))) throw new Error("its private and public halves do not match");
    const stated = hitOf(entry);
    if (stated && stated !== hit) throw new Error(`its key has the HIT ${hit}, not ${stated}`);
    return {
      name: texts(entry, "name")[0] ?? "",
      key,
      anonymous: entry.getAttribute("anon") === "yes",
      acceptsIncoming: entry.getAttribute("incoming") !== "no",
    };
  } catch (error) {
    throw new UserError(`${where}: cannot use this identity: ${causeOf(error)}`, 2);
  }
}

function readPrivateKey(entry: Element): PrivateKey {
  const number = (name: string): bigint => {
    const hex = texts(entry, name)[0]?.replace(/\s/g, "");
    if (!hex || !/^[0-9a-f]+$/i.test(hex)) throw new Error(`<${name}> is ${hex ? "not hex" : "missing"}`);
    return BigInt(`0x${hex}`);
  };
  const algorithm = Number(entry.getAttribute("alg_id"));
  if (algorithm === hiAlgorithms.dsa) {
    return dsaPrivateKey({ p: number("P"), q: number("Q"), g: number("G") }, number("PRIV"));
  }
  if (algorithm !== hiAlgorithms.rsa) throw new Error("its alg_id is neither 3 (DSA) nor 5 (RSA)");
  const [n, e, d, p, q] = ["N", "E", "D", "P", "Q"].map(number);
  if (p * q !== n) throw new Error("its private and public halves do not match");
  return readRsaKey(der.sequence(...[0n, n, e, d, p, q, d % (p - 1n), d % (q - 1n), invert(q, p)].map(der.integer)));
}
