/** The edge's I/O on a real host. Most hosts need no DNS64 or no gateway, so each is loaded when it is first asked for. */
import { sha256 } from "@noble/hashes/sha2.js";
import { z } from "zod";
import { StateFile } from "../../../shared/process/state_file.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { causeOf } from "../../../shared/runtime/user_error.ts";
import type { EdgeMeans } from "./edge.ts";
import type { Dns64Lookup } from "./nat64_finder.ts";
import type { MappingTarget } from "./port_mapping/gateway.ts";

/** A PCP mapping belongs to the nonce that made it. This seed gives a restarted process the same nonces. */
function nonceSeed({ log }: Context, stateDirectory: string): string {
  const file = new StateFile(`${stateDirectory}/pcp_seed.json`, 1, z.string());
  const seed = crypto.randomUUID();
  try {
    const stored = file.read();
    if (stored) return stored;
    file.write(seed);
  } catch (error) {
    log.warn("a restart may cost the port mapping", { cause: causeOf(error) });
  }
  return seed;
}

async function loadDns64(context: Context): Promise<Dns64Lookup> {
  const { Dns64 } = await import("../../../shared/nat64/dns64.ts");
  const { SystemDnsHost } = await import("../../../shared/dns/system_dns_host.ts");
  const avoidsExit = (): boolean => context.settings.routing.exit !== undefined;
  return new Dns64(context, new SystemDnsHost(context.counters, context.settings.state_dir, avoidsExit));
}

export function systemEdge(context: Context, stateDirectory: string): EdgeMeans {
  let seed: string | undefined;
  /** Each gateway gets another nonce (RFC 6887 §11.2). */
  const digestFor = (target: MappingTarget): Uint8Array =>
    sha256(new TextEncoder().encode(JSON.stringify([seed ??= nonceSeed(context, stateDirectory), target])));
  /** The last release, which a new request for the same port must not overtake. */
  let released: Promise<void> = Promise.resolve();
  return {
    newDns64Lookup() {
      const lookup = loadDns64(context);
      return { ask: (done) => void lookup.then((dns64) => dns64.ask(done)) };
    },
    openGateway(target, restarted) {
      const gateway = released.then(() => import("./port_mapping/system_gateway.ts"))
        .then(({ SystemGateway }) => new SystemGateway(target, digestFor(target), restarted));
      return {
        map: (done) => void gateway.then((it) => it.map()).then(done),
        release: (done) => void (released = gateway.then((it) => it.release()).then(done)),
      };
    },
  };
}
