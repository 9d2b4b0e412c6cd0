/** How a service is started only while there is work for it. Without `hipnet up` it has to run all the time. */
import { writeLine } from "../runtime/log.ts";
import type { ServiceName } from "../runtime/services.ts";

function tellSupervisor(line: string): void {
  // Under `hipnet up`, the state directory is a service's only argument.
  if (Deno.args.length === 1) writeLine(Deno.stdout, line);
}

/** Has the service started, unless it runs. */
export function demand(service: ServiceName): void {
  tellSupervisor(`needs ${service}`);
}

/** Has this service stopped, unless the settings call for it. */
export function reportIdle(): void {
  tellSupervisor("idle");
}
