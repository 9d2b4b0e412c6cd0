import type { Resolution } from "../../shared/bus/contract/resolver.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { Directory } from "../../shared/dns/directory.ts";
import { SystemDnsHost } from "../../shared/dns/system_dns_host.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { systemClock } from "../../shared/process/system_clock.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

/** Looks names up as the resolver does, from this process, so that no node has to run. */
export function localDirectory(settings: Settings): Directory {
  const counters = new Counters();
  const random = (length: number): Uint8Array => crypto.getRandomValues(new Uint8Array(length));
  return new Directory(
    { settings, counters, random, clock: systemClock() },
    new SystemDnsHost(counters, settings.state_dir),
  );
}

/** Throws a UserError. */
export function resolveIn(directory: Directory, name: string): Promise<Resolution> {
  return new Promise((resolve, reject) =>
    directory.resolve(name, (found) => "problem" in found ? reject(new UserError(found.problem)) : resolve(found))
  );
}
