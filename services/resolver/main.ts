import { SystemDnsHost } from "../../shared/dns/system_dns_host.ts";
import { runService } from "../../shared/process/run_service.ts";
import { ExitListeners } from "./exit_listeners.ts";
import { Listeners } from "./listeners.ts";
import { LsiFile } from "./lsi_file.ts";
import { Resolver } from "./resolver.ts";

await runService("resolver", async (context, { stateDirectory }) => {
  const resolver = new Resolver(context, {
    dns: new SystemDnsHost(context.counters, context.settings.state_dir),
    ownDns: new SystemDnsHost(context.counters, context.settings.state_dir, () => true),
    journal: new LsiFile(stateDirectory, context.log),
    serverState: () => listeners.state(),
    ownLsi(lsi): void {
      listeners.setOwnLsi(lsi);
      exitListeners.setOwn({ lsi });
    },
  });
  const listeners: Listeners = new Listeners(context, resolver.server);
  const exitListeners: ExitListeners = new ExitListeners(context, resolver.exitServer);
  await listeners.start();
  return {
    reload(): void {
      resolver.reload();
      listeners.apply();
      exitListeners.apply();
    },
  };
});
