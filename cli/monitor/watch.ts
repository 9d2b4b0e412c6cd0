import { setTimeout as sleep } from "node:timers/promises";
import { handover } from "../../shared/bus/contract/mobility.ts";
import { Settings } from "../../shared/config/settings.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode, type RunningNode, settingsInForce } from "../client/running_node.ts";
import { gatherStatus } from "../status/report.ts";
import { MemberCache } from "./member_cache.ts";
import type { Look, Picture } from "./picture.ts";

const INTERVAL: Millis = seconds(1);

/** The pause after a look lasts at least this many times as long as the look, which spares a busy node. */
const PAUSE_FACTOR = 2;

/** Stands in for the settings of another node on a shared NATS server, which cannot be read from here. */
const UNKNOWN_SETTINGS = Settings.parse({});

async function survey({ bus, settings }: RunningNode, caches?: Map<string, MemberCache>): Promise<Look[]> {
  const nodes = [bus.node, ...(await bus.nodes()).filter((node) => node !== bus.node).sort()];
  for (const node of caches?.keys() ?? []) if (!nodes.includes(node)) caches?.delete(node);
  return Promise.all(nodes.map(async (node) => {
    const isOwn = node === bus.node;
    const status = await gatherStatus(bus.towards(node), isOwn ? settingsInForce(settings) : UNKNOWN_SETTINGS);
    const members = caches?.set(node, caches.get(node) ?? new MemberCache()).get(node);
    members?.refresh(bus.towards(node), status);
    return { ...status, members, hostName: isOwn ? settings.bus.node ?? Deno.hostname().split(".")[0] : undefined };
  }));
}

/**
 * Keeps the picture current with the monitor's read-only credential, and yields after each look. Only the first
 * connection must succeed: a node that goes away later is shown as lost until it is back.
 */
export async function* watch(
  configuration: string,
  picture: Picture,
  { withMembers = false } = {},
): AsyncGenerator<void> {
  const caches = withMembers ? new Map<string, MemberCache>() : undefined;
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
        picture.update(await survey(node ??= await connect(), caches), performance.now());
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
