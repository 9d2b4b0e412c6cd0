import { setTimeout as sleep } from "node:timers/promises";
import type { BusClient } from "../../shared/bus/client.ts";
import { handover } from "../../shared/bus/contract/mobility.ts";
import { Settings } from "../../shared/config/settings.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode, type RunningNode, settingsInForce } from "../client/running_node.ts";
import { gatherStatus, type Status } from "../status/report.ts";
import type { Picture } from "./picture.ts";

const INTERVAL: Millis = seconds(1);

/** The pause after a look lasts at least this many times as long as the look, which spares a busy node. */
const PAUSE_FACTOR = 2;

/** Stands in for the settings of another node on a shared NATS server, which cannot be read from here. */
const UNKNOWN_SETTINGS = Settings.parse({});

async function survey(bus: BusClient, settings: Settings): Promise<Status[]> {
  const others = (await bus.nodes()).filter((node) => node !== bus.node).sort();
  return Promise.all([
    gatherStatus(bus, settings),
    ...others.map((n) => gatherStatus(bus.towards(n), UNKNOWN_SETTINGS)),
  ]);
}

/**
 * Keeps the picture current with the monitor's read-only credential, and yields after each look. Only the first
 * connection must succeed: a node that goes away later is shown as lost until it is back.
 */
export async function* watch(configuration: string, picture: Picture): AsyncGenerator<void> {
  const connect = async (): Promise<RunningNode> => {
    const connected = await connectToNode(configuration, "monitor");
    connected.bus.towards("*").on(handover, (body, name) => picture.noteHandover(name, body, performance.now()));
    connected.bus.closed().then(() => node = undefined);
    return connected;
  };
  let node: RunningNode | undefined = await connect();
  try {
    for (;;) {
      const start = performance.now();
      try {
        const { bus, settings } = node ??= await connect();
        picture.update(await survey(bus, settingsInForce(settings)), performance.now());
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        picture.lose(causeOf(error), performance.now());
      }
      yield;
      const took = performance.now() - start;
      await sleep(Math.max(INTERVAL - took, PAUSE_FACTOR * took));
    }
  } finally {
    await node?.[Symbol.asyncDispose]();
  }
}
