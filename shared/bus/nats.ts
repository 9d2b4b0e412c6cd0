import { connect, type JetStreamManagerOptions, type NatsConnection, type TlsOptions, type Views } from "nats";
import type { Credential } from "../process/state_directory.ts";
import type { Role } from "./declare.ts";
import { inboxOf } from "./subjects.ts";

export { StorageType } from "nats";
export type { KV, Msg, NatsConnection, Subscription } from "nats";

function tlsOptions(url: URL, ca?: string): (TlsOptions & { host: string }) | undefined {
  // Without `host`, the certificate of a server that is named by its address is checked against "localhost".
  return url.protocol === "tls:" ? { ca, host: url.hostname.replace(/^\[|\]$/g, "") } : undefined;
}

/**
 * Tries each server once, starting with any. The connection ends with its socket, because the library's own
 * reconnection follows the wall clock.
 */
export async function openConnection(
  { servers, node, user, password, ca }: Credential,
  role: Role,
): Promise<NatsConnection> {
  const first = Math.floor(Math.random() * servers.length);
  let failure: unknown;
  for (const server of [...servers.slice(first), ...servers.slice(0, first)]) {
    try {
      return await connect({
        servers: server,
        user,
        pass: password,
        name: `hipnet ${node} ${role}`,
        inboxPrefix: inboxOf(node, role),
        tls: tlsOptions(new URL(server), ca),
        timeout: 5000,
        pingInterval: 10_000,
        ignoreClusterUpdates: true,
        noAsyncTraces: true,
        reconnect: false,
      });
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

/** JetStream KV, without the library's request for the account's figures, for which no role has permission. */
export function keyValueStores(connection: NatsConnection, timeout = 5000): Views {
  const options: JetStreamManagerOptions = { timeout, checkAPI: false };
  return connection.jetstream(options).views;
}
