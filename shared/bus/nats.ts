import { connect, type NatsConnection } from "nats";
import type { Credential } from "../runtime/state_directory.ts";
import type { Role } from "./declare.ts";
import { inboxOf } from "./subjects.ts";

export { ErrorCode, NatsError, StorageType } from "nats";
export type { KV, Msg, NatsConnection, Subscription } from "nats";

/** Tries once, and the connection ends with its socket: the library's own reconnection follows the wall clock. */
export function openConnection(credential: Credential, role: Role): Promise<NatsConnection> {
  const { servers, node, user, password, ca } = credential;
  return connect({
    servers,
    user,
    pass: password,
    name: `hipnet ${node} ${role}`,
    inboxPrefix: inboxOf(node, role),
    tls: servers.some((url) => url.startsWith("tls:")) ? { ca } : undefined,
    timeout: 5000,
    pingInterval: 10_000,
    ignoreClusterUpdates: true,
    noAsyncTraces: true,
    reconnect: false,
  });
}
