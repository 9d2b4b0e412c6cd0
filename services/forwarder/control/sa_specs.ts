import { sha256 } from "@noble/hashes/sha2.js";
import { utf8ToBytes } from "@noble/hashes/utils.js";
import type { Sa } from "../../../shared/bus/contract/forwarder.ts";
import type { Dialect } from "../../../shared/registry/dialects.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import type { SaProfile, SaSpec } from "../plane/orders.ts";
import { SPI_AND_SEQUENCE_BYTES } from "../packet/esp_format.ts";

type Keys = NonNullable<Sa["keys"]>;

const profiles = new Map<string, SaProfile>();

/** The profile for these keys, or nothing if the suite is unknown or the keys do not fit it. */
export function profileOf(keys: Keys, dialect: Dialect): SaProfile | undefined {
  const suite = lookUp(espSuites, keys.suite);
  if (!suite || keys.authentication.length !== suite.integrityKeyBytes) return undefined;
  if (keys.encryption.length !== suite.keyBytes + suite.saltBytes) return undefined;
  const headerBytes = SPI_AND_SEQUENCE_BYTES + suite.ivBytes;
  // A whole MAC is as long as its key. shared/esp knows this too, but loading it would build its AES tables.
  const icvBytes = suite.integrity && dialect.icvUntruncated ? suite.integrityKeyBytes : suite.icvBytes;
  const format = { headerBytes, blockBytes: suite.blockBytes, icvBytes };
  const { icvUntruncated, icvWithoutHighSequence } = dialect;
  const name = `${keys.suite} ${icvUntruncated} ${icvWithoutHighSequence}`;
  if (!profiles.has(name)) {
    profiles.set(name, { name, suite: keys.suite, dialect: { icvUntruncated, icvWithoutHighSequence }, format });
  }
  return profiles.get(name);
}

export function secretOf({ encryption, authentication }: Keys): string {
  return [encryption.toBase64(), authentication.toBase64()].join(" ");
}

/** A short hash by which keys are recognised after they have been dropped. */
export function digestOf(secret: SaSpec["secret"]): string {
  return sha256(utf8ToBytes(secret)).subarray(0, 12).toBase64();
}
