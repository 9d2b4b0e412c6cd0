/** The HIP record (RFC 8005 §5, §6), and the HIPHI and HIPRVS records of draft-nikander-hip-dns-00 §5. */
import { Buffer } from "node:buffer";
import { type Address, parseHostName } from "../config/address.ts";
import { type HostIdentity, parseHostIdentity, UnusableKey } from "../crypto/identity.ts";
import { hiAlgorithms, hitOf } from "../crypto/orchid.ts";
import { type HipVersion, type Hit, hitToBytes } from "../net/hit.ts";
import { ipFromBytes } from "../net/ip.ts";
import { UserError } from "../runtime/user_error.ts";
import type { HostId } from "../wire/parameters/base.ts";
import { readUncompressedName } from "./message.ts";

const HIT_LENGTH = 16;
const FIXED_LENGTH = 4;

/** The PK algorithms of RFC 8005 §9, and their numbers in HOST_ID. */
const algorithms: Readonly<Record<number, number | undefined>> = {
  1: hiAlgorithms.dsa,
  2: hiAlgorithms.rsa,
  3: hiAlgorithms.ecdsa,
};

/** An ECDSA key in DNS is X and Y alone (RFC 6605 §4), so its length tells the curve label that HOST_ID puts first. */
const curveLabels: Readonly<Record<number, number | undefined>> = { 64: 1, 96: 2 };
const CURVE_LABEL_LENGTH = 2;

export interface HipRecord {
  /** The PK algorithm. */
  readonly algorithm: number;
  /** The HIT field. It is never trusted. */
  readonly claimedHit: Uint8Array;
  readonly key: Uint8Array;
  /** Host names, in order of preference. */
  readonly servers: readonly string[];
}

/** Undefined if the data is malformed. A server whose name no host can have is left out. */
export function parseHipRecord(data: Uint8Array): HipRecord | undefined {
  if (data.length < FIXED_LENGTH) return undefined;
  const keyStart = FIXED_LENGTH + data[0];
  const keyEnd = keyStart + (data[2] << 8 | data[3]);
  if (keyEnd > data.length) return undefined;
  const servers: string[] = [];
  for (let rest = data.subarray(keyEnd); rest.length > 0;) {
    const server = readUncompressedName(rest);
    if (!server) return undefined;
    const host = parseHostName(server.name);
    if (host) servers.push(host);
    rest = rest.subarray(server.end);
  }
  const [claimedHit, key] = [data.subarray(FIXED_LENGTH, keyStart), data.subarray(keyStart, keyEnd)];
  return { algorithm: data[1], claimedHit, key, servers };
}

/** HIT type 0 has no HIT. The 127-bit and HAA HITs of types 1 to 3 are not ORCHIDs, so they are skipped. */
export function parseHiphiRecord(data: Uint8Array): HipRecord | undefined {
  const [hitType, algorithm] = data;
  const keyStart = 2 + (hitType === 0 ? 0 : HIT_LENGTH);
  if (hitType > 3 || data.length <= keyStart) return undefined;
  return { algorithm, claimedHit: new Uint8Array(), key: data.subarray(keyStart), servers: [] };
}

export function parseHiprvsRecord(data: Uint8Array): { preference: number; server: Address } | undefined {
  const [preference, type] = data;
  const field = data.subarray(2);
  if (type === 1 && field.length === 4 || type === 2 && field.length === 16) {
    return { preference, server: { address: ipFromBytes(field) } };
  }
  const name = type === 3 ? readUncompressedName(field) : undefined;
  const host = name?.end === field.length ? parseHostName(name.name) : undefined;
  return host ? { preference, server: { host } } : undefined;
}

/** The Host Identity fields that a record's key can stand for, the usual one first. */
function hostIdsOf({ algorithm: pkAlgorithm, key }: HipRecord): HostId[] {
  const algorithm = algorithms[pkAlgorithm];
  if (algorithm === undefined) return [];
  const label = algorithm === hiAlgorithms.ecdsa ? curveLabels[key.length] : undefined;
  const prefixes = label ? [[0, label], [0, label, 4]] : [[]];
  return prefixes.map((prefix) => ({ algorithm, bytes: Uint8Array.from([...prefix, ...key]) }));
}

/**
 * The HIT of a record's key (RFC 8005 §4.1), or undefined if the key is not valid. One key can have several HITs, one
 * for each version of HIP and each spelling of a point. The HIT field does no more than choose among those.
 */
export function hitOfRecord(record: HipRecord, versions: readonly HipVersion[]): Hit | undefined {
  const candidates = versions.flatMap((version) => hostIdsOf(record).map((hostId) => ({ version, hostId })));
  const chosen = candidates.find(({ version, hostId }) => {
    const hit = hitOf(version, hostId.algorithm, hostId.bytes);
    return hit && claims(record, hit);
  }) ?? candidates[0];
  try {
    return chosen && parseHostIdentity(chosen.version, chosen.hostId).hit;
  } catch (error) {
    if (error instanceof UnusableKey) return undefined;
    throw error;
  }
}

export function claims({ claimedHit }: HipRecord, hit: Hit): boolean {
  return Buffer.compare(claimedHit, hitToBytes(hit)) === 0;
}

/** The line for a zone file that publishes an identity under `name`. Throws a UserError. */
export function hipRecordLine(name: string, identity: HostIdentity, servers: readonly string[]): string {
  const algorithm = Object.keys(algorithms).find((number) => algorithms[Number(number)] === identity.algorithm);
  if (!algorithm) {
    throw new UserError(`a HIP record cannot hold an ${identity.type} key; use an ecdsa-p256, ecdsa-p384 or rsa key`);
  }
  const key = identity.bytes.subarray(identity.algorithm === hiAlgorithms.ecdsa ? CURVE_LABEL_LENGTH : 0);
  const hit = Buffer.from(hitToBytes(identity.hit)).toString("hex").toUpperCase();
  const fields = [algorithm, hit, Buffer.from(key).toString("base64"), ...servers.map(absolute)];
  return `${absolute(name)} IN HIP ${fields.join(" ")}`;
}

function absolute(text: string): string {
  const name = parseHostName(text.trim());
  if (!name) throw new UserError(`${JSON.stringify(text)} is not a domain name such as laptop.example.net`, 2);
  return `${name}.`;
}
