import type { BusClient } from "../../shared/bus/client.ts";
import { reloadSettings } from "../../shared/bus/contract/lifecycle.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { type ServiceName, serviceNames, wantedServices } from "../../shared/runtime/services.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { note } from "../console/output.ts";
import { connectBus } from "../client/running_node.ts";
import { storeSettings } from "./provision.ts";
import { changedAtStart } from "./restart_settings.ts";
import { isUp } from "./up_lock.ts";

const RELOAD_WITHIN = 15_000;

/** Puts validated settings into force on the running node, and returns the former ones. Throws `NotRunning`. */
export async function applySettings(wanted: Settings): Promise<Settings> {
  const state = new StateDirectory(wanted.state_dir);
  const before = state.settings.read() ?? wanted;
  const settings = { ...wanted, bus: before.bus };
  const supervised = isUp(state);
  if (supervised && changedAtStart("signaling", before, settings).length > 0) {
    const { readKey, keyFilesOf } = await import("./keys.ts");
    keyFilesOf(settings).forEach((path) => readKey(path));
  }
  // Services that are off the bus just now find the settings when they are back.
  if (supervised) storeSettings(settings);
  await using bus = await connectBus(settings);
  storeSettings(settings);
  if (JSON.stringify(wanted.bus) !== JSON.stringify(before.bus)) note("[bus] takes effect when the node next starts");

  const stale = wantedServices(settings).filter((name) =>
    !wantedServices(before).includes(name) || changedAtStart(name, before, settings).length > 0
  );
  const old = new Set((await Promise.all(stale.map((name) => bus.replicasOf(name)))).flat().map((r) => r.instance));
  await Promise.all(serviceNames.map((name) => bus.askAll(reloadSettings[name], {}, { timeout: RELOAD_WITHIN })));
  for (const name of stale) {
    const changed = changedAtStart(name, before, settings);
    if (supervised) await awaitSuccessor(bus, name, old);
    // A container that waits for the settings to want it needs a moment to start.
    else if (name === "directory") await awaitSuccessor(bus, name, new Set());
    else if (changed.length > 0) note(`restart ${name} to apply the change of ${changed.join(" and ")}`);
  }
  return before;
}

async function awaitSuccessor(bus: BusClient, name: ServiceName, old: Set<string>): Promise<void> {
  for (const start = performance.now(); performance.now() - start < RELOAD_WITHIN;) {
    const replicas = await bus.replicasOf(name, 500).catch(() => []);
    if (replicas.some(({ instance, ready }) => ready && !old.has(instance))) return;
    await new Promise((resolve) => setTimeout(resolve, 100));
  }
  throw new UserError(`${name} does not start with the new settings; the node's log says why`);
}
