import { runService } from "../../shared/process/run_service.ts";
import { Registration } from "./clients.ts";
import { Rvs } from "./rvs.ts";
import { warmUp } from "./warm_up.ts";

await runService("rvs", (context, host) => {
  warmUp();
  new Rvs(context, host.sharedTable(Registration));
  return {};
});
