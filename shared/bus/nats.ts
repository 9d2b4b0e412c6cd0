import type { ConnectionOptions, JetStreamManagerOptions, NatsConnection, TlsOptions, Views } from "nats";
import { NatsConnectionImpl } from "nats/lib/nats-base-client/nats.js";
import { setTransportFactory } from "nats/lib/nats-base-client/transport.js";
import type { Credential } from "../process/state_directory.ts";
import type { Role } from "./declare.ts";
import { LoopbackTransport } from "./loopback_transport.ts";
import { inboxOf } from "./subjects.ts";

export { StorageType } from "nats/lib/jetstream/jsapi_types.js";
export type { KV, Msg, NatsConnection, Subscription } from "nats";

function tlsOptions(url: URL, ca?: string): (TlsOptions & { host: string }) | undefined {
  // Without `host`, the certificate of a server that is named by its address is checked against "localhost".
  return url.protocol === "tls:" ? { ca, host: url.hostname.replace(/^\[|\]$/g, "") } : undefined;
}

async function connect(url: URL, isAlone: boolean, options: ConnectionOptions): Promise<NatsConnection> {
  if (!isAlone || url.protocol !== "nats:" || url.hostname !== "127.0.0.1") {
    return (await import("nats")).connect({ ...options, pingInterval: 10_000 });
  }
  // The kernel tells at once of a server that ends on this host, and if it hangs there is no other to turn to. So the
  // library's ping every two minutes is enough.
  setTransportFactory({ factory: () => new LoopbackTransport() });
  return NatsConnectionImpl.connect(options);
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
      const url = new URL(server);
      return await connect(url, servers.length === 1, {
        servers: server,
        user,
        pass: password,
        name: `hipnet ${node} ${role}`,
        inboxPrefix: inboxOf(node, role),
        tls: tlsOptions(url, ca),
        timeout: 5000,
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
