/**
 * What the kernel sends a service when its supervisor dies, so that the service can tell that from an order to stop.
 * The id of its parent would not tell: the signal comes when one thread of the supervisor ends, and the id changes
 * only with the last.
 */
export const SUPERVISOR_DIED = "SIGPWR";

let hasDied = false;

export function onSupervisorDeath(handler: () => void): void {
  Deno.addSignalListener(SUPERVISOR_DIED, () => {
    hasDied = true;
    handler();
  });
}

export function supervisorHasDied(): boolean {
  return hasDied;
}
