import type { Settings } from "../../../../shared/config/settings.ts";
import { StateDirectory } from "../../../../shared/process/state_directory.ts";
import { supervisorHasDied } from "../../../../shared/process/supervisor_death.ts";
import { services } from "../../../../shared/runtime/services.ts";

/**
 * Whether the forwarder stops although nobody has asked for the node to end: the supervisor has died, or it is
 * restarting the forwarder for new settings.
 */
export function nodeGoesOn(atStart: Settings): boolean {
  const fixed = (settings: Settings): string => JSON.stringify(services.forwarder.readAtStart?.(settings));
  const stored = new StateDirectory(atStart.state_dir).settings;
  try {
    return supervisorHasDied() || fixed(stored.read() ?? atStart) !== fixed(atStart);
  } catch {
    return false;
  }
}
