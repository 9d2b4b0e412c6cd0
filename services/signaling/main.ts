import { bytesToHex } from "@noble/hashes/utils.js";
import { DEFAULT_IDENTITY, type Settings } from "../../shared/config/settings.ts";
import { generateHostKey, UnusableKey } from "../../shared/crypto/identity.ts";
import { readKeyFile } from "../../shared/crypto/key_file.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { demand } from "../../shared/process/on_demand.ts";
import { runService } from "../../shared/process/run_service.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { LeasedPartitions } from "./core/partitions/leased_partitions.ts";
import type { NamedKey } from "./core/identities.ts";
import { networkFiles } from "./network/store.ts";
import { Signaling } from "./signaling.ts";
import { warmUp } from "./warm_up.ts";

function loadKeys({ key, identities }: Settings): NamedKey[] {
  try {
    return [{ name: DEFAULT_IDENTITY, key, anonymous: false }, ...identities].map(({ name, anonymous, key }) => ({
      name,
      anonymous,
      key: key ? readKeyFile(key) : generateHostKey("ecdsa-p256"),
    }));
  } catch (error) {
    throw error instanceof UnusableKey ? new UserError(error.message, 2) : error;
  }
}

function logSecret({ settings, log }: Context, line: string): void {
  const path = settings.crypto.key_log;
  if (!path) return;
  try {
    Deno.writeTextFileSync(path, `${line}\n`, { append: true, mode: 0o600 });
  } catch (error) {
    log.warn(`cannot write the key log ${path}`, { cause: String(error) });
  }
}

await runService("signaling", (context, runtime) => {
  const { key_log } = context.settings.crypto;
  if (key_log) context.log.warn(`anyone who can read ${key_log} can decrypt this host's traffic`);
  const identities = loadKeys(context.settings);
  runtime.rehearse(() => warmUp(context.random));
  return new Signaling(context, {
    identities,
    // Only the order of generations matters, and no peer depends on it, so a wrong clock does no harm.
    firstGeneration: BigInt(Math.max(Date.now(), 0)),
    networks: { store: networkFiles(runtime.stateDirectory), wallClock: Date.now },
    logSecret: (initiator, responder, secret, label) =>
      logSecret(context, `${label} ${initiator} ${responder} ${bytesToHex(secret)}`),
    needWebSockets: () => demand("websocket"),
  });
}, (bus, owner) => new LeasedPartitions(bus, owner));
