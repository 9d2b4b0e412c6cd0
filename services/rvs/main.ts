import { runService } from "../../shared/runtime/run_service.ts";
import { Registration } from "./clients.ts";
import { Rvs } from "./rvs.ts";

await runService("rvs", (context, host) => {
  new Rvs(context, host.sharedTable(Registration));
  return {};
});
