import type { Settings } from "../../shared/config/settings.ts";
import { type ServiceName, services } from "../../shared/runtime/services.ts";

/** The settings that differ, of those that the service reads only when it starts. */
export function changedAtStart(name: ServiceName, before: Settings, after: Settings): string[] {
  const [old, current] = [before, after].map((settings) => services[name].readAtStart?.(settings) ?? {});
  return Object.keys(current).filter((key) => JSON.stringify(old[key]) !== JSON.stringify(current[key]));
}
