/** The real runtime around a service that does only what the tests of the runtime need. */
import { z } from "zod";
import { KvTable } from "../../../services/rvs/kv_table.ts";
import { LeasedPartitions } from "../../../services/signaling/core/partitions/leased_partitions.ts";
import { miss, setSas } from "../../../shared/bus/contract/forwarder.ts";
import { close, setClient } from "../../../shared/bus/contract/signaling.ts";
import type { ServiceName } from "../../../shared/bus/declare.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { runService } from "../../../shared/process/run_service.ts";
import type { Runtime } from "../../../shared/process/runtime.ts";

/** After a miss it installs SAs for that peer for ever, whether it still owns the peer or not. */
function signaling({ bus, clock, instance }: Context): void {
  // A SIGSTOP from outside could fall between the check of the lease and the write of the message that has passed it.
  Deno.addSignalListener("SIGUSR2", () => Deno.kill(Deno.pid, "SIGSTOP"));
  bus.on(miss, function install(key) {
    bus.send(setSas, { ...key, forwarder: "f", inbound: [], outbound: [], exchange: instance });
    clock.after(20, () => install(key));
  });
  bus.serve(close, () => {
    throw new Error("a fault in a handler");
  });
}

function rvs({ bus, counters }: Context, runtime: Runtime): void {
  const table = new KvTable(runtime, z.number());
  runtime.beforeHello((connection) => table.attach(connection));
  table.watch((_, value) => counters.count(value === undefined ? "deleted" : `lifetime ${value}`));
  bus.on(setClient, ({ client, lifetime }) => lifetime ? table.put(client, lifetime) : table.delete(client));
}

const name = Deno.env.get("SERVICE") as ServiceName;
await runService(name, (context, runtime) => {
  (name === "rvs" ? rvs : signaling)(context, runtime);
  context.ready();
  return {};
}, name === "signaling" ? (bus, owner) => new LeasedPartitions(bus, owner) : undefined);
