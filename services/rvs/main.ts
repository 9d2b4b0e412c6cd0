import { runService } from "../../shared/process/run_service.ts";
import { Registration } from "./clients.ts";
import { KvTable } from "./kv_table.ts";
import { Rvs } from "./rvs.ts";

await runService("rvs", (context, runtime) => {
  const table = new KvTable(runtime, Registration);
  runtime.beforeHello((connection) => table.attach(connection));
  new Rvs(context, table);
  return {};
});
