import { SystemDnsHost } from "../../shared/dns/system_dns_host.ts";
import { runService } from "../../shared/process/run_service.ts";
import { Listeners } from "./listeners.ts";
import { LsiFile } from "./lsi_file.ts";
import { Resolver } from "./resolver.ts";

await runService("resolver", async (context, { stateDirectory }) => {
  const resolver = new Resolver(context, {
    dns: new SystemDnsHost(context.counters, context.settings.state_dir),
    journal: new LsiFile(stateDirectory, context.log),
    serverState: () => listeners.state(),
    ownLsi: (lsi) => listeners.setOwnLsi(lsi),
  });
  const listeners: Listeners = new Listeners(context, resolver.server);
  await listeners.start();
  return {
    reload(): void {
      resolver.reload();
      listeners.apply();
    },
  };
});
