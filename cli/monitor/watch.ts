import { setTimeout as sleep } from "node:timers/promises";
import type { BusClient } from "../../shared/bus/client.ts";
import { handover } from "../../shared/bus/contract/mobility.ts";
import { Settings } from "../../shared/config/settings.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode, type RunningNode } from "../client/running_node.ts";
import { gatherStatus, type Status } from "../status/report.ts";
import type { Picture } from "./picture.ts";

const INTERVAL: Millis = seconds(1);

/** A node with so many peers that it is slow to answer is left in peace for this many times as long. */
const REST = 2;

/** The configuration of another node of a shared server is not at hand. */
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
      await sleep(Math.max(INTERVAL - took, REST * took));
    }
  } finally {
    await node?.[Symbol.asyncDispose]();
  }
}

function settingsInForce(settings: Settings): Settings {
  return new StateDirectory(settings.state_dir).settings.read() ?? settings;
}
