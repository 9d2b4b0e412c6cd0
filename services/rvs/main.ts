import { runService } from "../../shared/process/run_service.ts";
import { Registration } from "./clients.ts";
import { KvTable } from "./kv_table.ts";
import { Rvs } from "./rvs.ts";
import { warmUp } from "./warm_up.ts";

await runService("rvs", (context, runtime) => {
  warmUp();
  const table = new KvTable(runtime, Registration);
  runtime.beforeHello((connection) => table.attach(connection));
  new Rvs(context, table);
  return {};
});
