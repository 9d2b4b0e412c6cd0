import { dirname, resolve } from "node:path";
import type { Settings } from "../../shared/config/settings.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import { writeKeyFile } from "../../shared/crypto/key_file.ts";
import { DEVICE_DNS_ADDRESS, DNS_PORT } from "../../shared/net/device_dns.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { DEFAULT_CONFIGURATION } from "../console/config_option.ts";
import { isMissing, usingKeys } from "./keys.ts";

function defaultConfiguration(stateDirectory: string): string {
  return `# hipnet's settings. "hipnet check" prints them all, and "hipnet reload" applies a change.
# Paths are relative to this file.
key = "host.pem"
state_dir = "${stateDirectory}"

[dns]
# This address is answered through hipnet's device, so port 53 stays free for other DNS servers.
listen = "${DEVICE_DNS_ADDRESS}:${DNS_PORT}"
# systemd-resolved asks hipnet about hip.internal, and about the domains listed here for their HIP records.
domains = []

# A listed peer may connect. "hipnet add NAME HIT ADDRESS" lists one below.
`;
}

function makeDirectoryOf(path: string): void {
  try {
    Deno.mkdirSync(dirname(path), { recursive: true });
  } catch (error) {
    const fix = error instanceof Deno.errors.PermissionDenied ? "; run this as root, or name another file with -c" : "";
    throw new UserError(`cannot make ${dirname(path)}: ${causeOf(error)}${fix}`);
  }
}

/** A configuration in another place than the usual one keeps its state beside it, so that nodes do not share any. */
export function makeConfigurationIfMissing(path: string, say: (text: string) => void): void {
  if (!isMissing(path)) return;
  makeDirectoryOf(path);
  const stateDirectory = resolve(path) === DEFAULT_CONFIGURATION ? "/var/lib/hipnet" : "state";
  replaceFile(path, defaultConfiguration(stateDirectory), { mode: 0o644 });
  say(`wrote a default configuration to ${path}`);
}

export function makeKeyIfMissing({ key }: Settings, say: (text: string) => void): void {
  if (!isMissing(key)) return;
  makeDirectoryOf(key);
  try {
    usingKeys(() => writeKeyFile(key, generateHostKey("ecdsa-p256")));
  } catch (error) {
    // Replicas that start together all try, and the first wins.
    if (!isMissing(key)) return;
    throw error;
  }
  say(`made a new key, and so a new HIT, in ${key}`);
}
