import { fileURLToPath } from "node:url";
import { findProgram } from "../../../cli/node/privileges.ts";

export interface NatsServer {
  /** For a test's name. */
  readonly name: string;
  /** Undefined if it is missing or does not run on this machine. */
  readonly path?: string;
}

function server(which: string, find: () => string): NatsServer {
  try {
    const path = find();
    const { stdout } = new Deno.Command(path, { args: ["--version"] }).outputSync();
    return { name: `the ${which} nats-server, ${/v\d\S+/.exec(new TextDecoder().decode(stdout))![0]}`, path };
  } catch {
    return { name: `the ${which} nats-server (skipped: "./dev setup test" gets it)` };
  }
}

const UNPACKED = new URL("../../../.cache/tools/nats-newest/usr/sbin/nats-server", import.meta.url);

export const newestServer = server("newest", () => fileURLToPath(UNPACKED));

/** Both ends of what hipnet supports, on Debian 12: 2.9, and that of Debian sid. */
export const natsServers = [server("installed", () => findProgram("nats-server", "nats-server")), newestServer];
