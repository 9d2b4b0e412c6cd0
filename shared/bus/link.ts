import type { Log } from "../runtime/log.ts";
import type { Credential } from "../process/state_directory.ts";
import { causeOf } from "../runtime/user_error.ts";
import type { Role } from "./declare.ts";
import { type NatsConnection, openConnection } from "./nats.ts";

const MIN_RETRY = 20;
const MAX_RETRY = 500;
/** A TLS server is shared by many nodes, and each attempt costs it a handshake. */
const MAX_RETRY_WITH_TLS = 2000;
/** A private server takes a few attempts to start, which is no news. */
const QUIET_ATTEMPTS = 12;

/**
 * Connects for ever, calling `use` with each new connection. The credential is read anew each time, since it also
 * says where the server is.
 */
export async function stayConnected(
  credential: () => Credential,
  role: Role,
  log: Log,
  use: (connection: NatsConnection) => void,
): Promise<never> {
  for (let attempts = 0, interrupted = false;; attempts++) {
    let longest = MAX_RETRY;
    try {
      const current = credential();
      if (current.servers.some((url) => url.startsWith("tls:"))) longest = MAX_RETRY_WITH_TLS;
      const connection = await openConnection(current, role);
      if (interrupted) log.info("the bus is back");
      use(connection);
      await connection.closed();
      [attempts, interrupted] = [0, true];
      log.warn("lost the bus; reconnecting");
    } catch (error) {
      if (attempts === QUIET_ATTEMPTS) {
        const cause = causeOf(error);
        const fix = `an external server needs this service's user, which "hipnet init --nats-users" prints`;
        log.warn("cannot reach the bus; still trying", { cause, fix: /authorization/i.test(cause) ? fix : undefined });
        interrupted = true;
      }
    }
    const delay = Math.min(MIN_RETRY * 1.3 ** attempts, longest) * (0.75 + Math.random() / 2);
    await new Promise((resolve) => setTimeout(resolve, delay));
  }
}
