import type { Settings } from "../../shared/config/settings.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { type ServiceName, services } from "../../shared/runtime/services.ts";

/** How a service runs when it is not under `hipnet up`. */
export interface Standalone {
  /** It follows this file, and not the stored settings. */
  readonly configuration: string;
  /** It touches this file every few seconds while it is ready and on the bus. */
  readonly healthFile?: string;
}

/** Deno cannot be given a path with a comma, so it gets the directory above, and the file permissions do the rest. */
function allow(kind: string, list: (string | undefined)[]): string[] {
  const items = list.flatMap((item) => item ? item.replace(/[^/]*,.*/s, "") : []);
  return items.length > 0 ? [`--allow-${kind}=${items.join()}`] : [];
}

/** Deno's flags that confine a service to the bus, its own files, and what its row in the table of services adds. */
export function denoPermissions(name: ServiceName, settings: Settings, standalone?: Standalone): string[] {
  const { ffi, anyNetwork, keys, reads, writes } = services[name];
  if (ffi) return ["--allow-all"];
  const state = new StateDirectory(settings.state_dir);
  const busHosts = [settings.bus.url ?? "nats://127.0.0.1"].flat().map((url) => new URL(url).hostname);
  // Resolving a server's name takes the name servers too, whichever they are.
  const busHasName = busHosts.some((host) => !/^[\d.]+$|^\[/.test(host));
  return [
    ...anyNetwork || busHasName ? ["--allow-net"] : allow("net", busHosts),
    ...allow("read", [
      state.settings.path,
      state.credential(name).path,
      state.of(name),
      standalone?.configuration,
      ...keys?.(settings) ?? [],
      ...reads?.(settings) ?? [],
    ]),
    ...allow("write", [state.of(name), standalone?.healthFile, ...writes?.(settings) ?? []]),
    "--ignore-env",
  ];
}
