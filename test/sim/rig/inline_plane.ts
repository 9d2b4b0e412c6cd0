import { Buffer } from "node:buffer";
import type { Planes } from "../../../services/forwarder/control/machine.ts";
import { DataPlane } from "../../../services/forwarder/plane/data_plane.ts";
import type { Environment } from "../../../services/forwarder/plane/environment.ts";
import type { Order, Report } from "../../../services/forwarder/plane/orders.ts";

/** A data plane that runs on the caller's thread, and the `Planes` by which a forwarder reaches it. */
export function inlinePlane(environment: Omit<Environment, "report">, reported = () => {}) {
  const { clock, options: { offloads } } = environment;
  let onReport: (report: Report) => void;
  const flushed = (action: () => void) => {
    action();
    plane.flush();
  };
  const plane: DataPlane = new DataPlane({
    ...environment,
    clock: { now: () => clock.now(), after: (delay, action) => clock.after(delay, () => flushed(action)) },
    report(report) {
      reported();
      clock.after(0, () => onReport(report));
    },
  });
  const tell = (order: Order) => flushed(() => plane.obey(order.kind === "association" ? detached(order) : order));
  const planes: Planes = {
    count: 1,
    offloads,
    cipherLibrary: "@noble/ciphers",
    whenStarted: (action) => action(),
    tellAll: tell,
    tellOne: tell,
    onReport: (handler) => onReport = handler,
  };
  return { plane, planes, flushed };
}

/** A real packet thread gets a copy, and so does not see the control thread change a route. */
function detached({ kind, spec }: Extract<Order, { kind: "association" }>): Order {
  return { kind, spec: { ...spec, routes: spec.routes.map((route) => ({ ...route })) } };
}

/** The frame that a call of `Tun.write` describes. */
export function gather(parts: Int32Array, count: number, read: (at: number, length: number) => Uint8Array): Buffer {
  return Buffer.concat(Array.from({ length: count }, (_, i) => read(parts[2 * i], parts[2 * i + 1])));
}
