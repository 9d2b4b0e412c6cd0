import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { SystemDnsHost } from "../../shared/dns/system_dns_host.ts";
import { runService } from "../../shared/process/run_service.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { Listener } from "./listener.ts";
import { LsiFile } from "./lsi_file.ts";
import { type Reach, Resolver } from "./resolver.ts";
import { type Resolvectl, SystemdResolved } from "./systemd_resolved.ts";
import { warmUp, warmUpSockets } from "./warm_up.ts";

const resolvectl: Resolvectl = (args, done) => {
  const run = async (): Promise<string | undefined> => {
    const signal = AbortSignal.timeout(10_000);
    const { success, stderr } = await new Deno.Command("resolvectl", { args, signal, clearEnv: true }).output();
    return success ? undefined : `resolvectl ${args[0]} failed: ${new TextDecoder().decode(stderr).trim()}`;
  };
  run().catch(causeOf).then(done);
};

await runService("resolver", async (context, { stateDirectory }) => {
  const dns = new SystemDnsHost(context.counters);
  const resolved = new SystemdResolved(context, dns, resolvectl);
  const register = (): void => resolved.register(listener.listening);
  const reach = (): Reach => ({
    listening: listener.listening,
    problem: listener.problem,
    systemdResolved: resolved.registered,
  });
  const resolver = new Resolver(context, { dns, journal: new LsiFile(stateDirectory, context.log), reach });
  const listener: Listener = new Listener(context, resolver.server, register);
  await listener.apply();
  warmUp(context);
  if (listener.listening) warmUpSockets(dns, listener.listening);
  context.bus.on(
    hello,
    ({ service, instance }) => (service === "forwarder" || instance === context.instance) && register(),
  );
  return {
    reload(): void {
      resolver.reload();
      listener.apply().then(register);
    },
  };
});
