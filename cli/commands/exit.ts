import type { Command } from "commander";
import { setTimeout as sleep } from "node:timers/promises";
import { forwarderStatus, type RouteStatus } from "../../shared/bus/contract/forwarder.ts";
import { signalingStatus } from "../../shared/bus/contract/signaling.ts";
import { loadSettings } from "../../shared/config/load.ts";
import { INTERNET } from "../../shared/config/sections/routing.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { type Hit, parseHit } from "../../shared/net/hit.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { exitHolds, releaseRouting } from "../../services/forwarder/linux/device/release.ts";
import { findPeer, PEER_HELP, type PeerOptions, withPeerOptions } from "../client/find_peer.ts";
import { connectToNode, listedPeer, NotRunning, type RunningNode } from "../client/running_node.ts";
import { note, print } from "../console/output.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { removeKey, setInTable } from "../node/toml_edit.ts";
import { whyRefused } from "../status/subnets.ts";

const OFF = "off";
/** How long to wait for the exit's first answer, in milliseconds. */
const ANSWER_WITHIN = 8000;

async function writeExit(file: string, exit: string | undefined): Promise<void> {
  await editConfiguration(
    file,
    (text) => exit === undefined ? removeKey(text, "routing", "exit") : setInTable(text, "routing", "exit", exit),
  );
}

async function ifRunning(file: string): Promise<RunningNode | undefined> {
  try {
    return await connectToNode(file);
  } catch (error) {
    if (!(error instanceof NotRunning)) throw error;
  }
}

async function awaitAnswer({ bus }: RunningNode, exit: Hit): Promise<RouteStatus["state"]> {
  for (const deadline = performance.now() + ANSWER_WITHIN; performance.now() < deadline; await sleep(50)) {
    const { routes = [] } = await bus.ask(forwarderStatus, { offset: 0 });
    const state = routes.find(({ subnet, gateway }) => subnet === INTERNET && gateway === exit)?.state;
    if (state === "up" || state === "refused") return state;
  }
  return "down";
}

async function turnOff(file: string, { state_dir }: Settings): Promise<void> {
  await using node = await ifRunning(file);
  await writeExit(file, undefined);
  if (node || !exitHolds()) return;
  releaseRouting(state_dir, { warn: (message) => note(message) });
  note("removed the routes and rules that the node left when it crashed");
}

/** A member is written as its HIT, since its name can pass to another host. */
async function turnOn(peer: string, { config, network }: PeerOptions, settings: Settings): Promise<void> {
  await using node = await ifRunning(config);
  if (!node) {
    const exit = listedPeer(settings, peer)?.name ?? parseHit(peer);
    if (exit) return await writeExit(config, exit);
    throw new UserError(
      `${JSON.stringify(peer)} is not a listed peer, and a member is found only while the node runs`,
      2,
    );
  }
  const { hit, name } = await findPeer(node, peer, network);
  if ((await node.bus.ask(signalingStatus, { offset: 0 })).hits.includes(hit)) {
    throw new UserError(`${name} is this host itself`, 2);
  }
  await writeExit(config, listedPeer(settings, hit)?.name ?? hit);
  const state = await awaitAnswer(node, hit);
  if (state === "refused") {
    await writeExit(config, settings.routing.exit);
    throw new UserError(`${whyRefused(name, INTERNET)} (the exit is unchanged)`);
  }
  if (state === "up") note(`all internet traffic now goes through ${name}`);
  else note(`${name} does not answer, and until it does this host has no internet; "hipnet exit ${OFF}" ends that`);
}

export function define(command: Command): void {
  command.argument("[peer]", `${PEER_HELP}; or "${OFF}". Without it, prints the exit`);
  withPeerOptions(command).action(async (peer: string | undefined, options: PeerOptions) => {
    const settings = loadSettings(options.config);
    if (peer === undefined) print(settings.routing.exit ?? OFF);
    else if (peer.trim().toLowerCase() === OFF) await turnOff(options.config, settings);
    else await turnOn(peer, options, settings);
  });
}
