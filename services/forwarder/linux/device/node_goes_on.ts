import type { Settings } from "../../../../shared/config/settings.ts";
import { StateDirectory } from "../../../../shared/process/state_directory.ts";
import { services } from "../../../../shared/runtime/services.ts";

/**
 * To be called at the start. The result tells at a stop that nobody has asked for the node to end: the supervisor has
 * died, which the kernel announces with the same signal, or it is restarting the forwarder for new settings.
 */
export function nodeGoesOn(atStart: Settings): () => boolean {
  const parent = (): string | undefined => /^PPid:.*/m.exec(Deno.readTextFileSync("/proc/self/status"))?.[0];
  const fixed = (settings: Settings): string => JSON.stringify(services.forwarder.readAtStart?.(settings));
  const [supervisor, stored] = [parent(), new StateDirectory(atStart.state_dir).settings];
  return () => {
    try {
      return parent() !== supervisor || fixed(stored.read() ?? atStart) !== fixed(atStart);
    } catch {
      return false;
    }
  };
}
