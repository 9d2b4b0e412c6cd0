import type { Settings } from "../config/settings.ts";
import { CLAIMED_DOMAINS_FILE } from "../dns/system_files.ts";

/** What the rest of hipnet has to know of one service. Its code is in `services/NAME/main.ts`. */
export interface ServiceTraits {
  /** A user of its own, from a range that Debian reserves and systemd leaves alone. */
  readonly uid: number;
  /** Whether a node with these settings runs it. By default every node does. */
  wanted?(settings: Settings): boolean;
  /** `hipnet up` also runs it while another service has work for it. */
  readonly onDemand?: true;
  /** The settings that it reads only when it starts, so that a change of them needs a restart. */
  readAtStart?(settings: Settings): Record<string, unknown>;
  readonly capabilities?: readonly ("net_admin" | "net_raw" | "net_bind_service")[];
  /** It calls libc, so Deno's sandbox means nothing to it, and only the kernel confines it. */
  readonly ffi?: true;
  /** It opens the TUN device and sets things up on the host, which only its orderly end removes. */
  readonly ownsDevice?: true;
  /** It may connect to more than the bus. */
  readonly anyNetwork?: true;
  /** The host keys that it reads. Only a service that has some is let past file permissions. */
  keys?(settings: Settings): string[];
  /** What it reads and writes beside the settings, its credential and its own part of the state directory. */
  reads?(settings: Settings): string[];
  writes?(settings: Settings): string[];
  /** It takes leave of peers when it stops, so the other services must still be running then. */
  readonly stopsFirst?: true;
  /** What its replicas keep in a JetStream bucket. The service with the leases creates all buckets. */
  readonly bucket?: "leases" | "table";
  /** Flags for V8, after those that every long-lived process gets. */
  readonly v8?: readonly string[];
}

const table = {
  forwarder: {
    uid: 65521,
    readAtStart: ({ port, forwarder, lsi_prefix }) => ({ port, forwarder, lsi_prefix }),
    capabilities: ["net_admin", "net_raw", "net_bind_service"],
    ffi: true,
    ownsDevice: true,
    // Only V8's last tier calls C directly, and the packet threads' rehearsal is to reach it.
    v8: ["--no-maglev", "--invocation-count-for-turbofan=600"],
  },
  signaling: {
    uid: 65522,
    readAtStart: ({ key, identities, crypto }) => ({ key, identities, key_log: crypto.key_log }),
    keys: ({ key, identities }) => [key, ...identities.flatMap(({ key }) => key ?? [])],
    writes: ({ crypto }) => crypto.key_log ? [crypto.key_log] : [],
    stopsFirst: true,
    bucket: "leases",
    // The curve arithmetic of one exchange leaves megabytes of garbage.
    v8: ["--max-semi-space-size=2"],
  },
  mobility: { uid: 65523, ffi: true },
  resolver: {
    uid: 65524,
    readAtStart: ({ lsi_prefix }) => ({ lsi_prefix }),
    capabilities: ["net_bind_service"],
    anyNetwork: true,
    reads: ({ state_dir }) => ["/etc", "/run", `${state_dir}/${CLAIMED_DOMAINS_FILE}`],
  },
  rvs: { uid: 65525, wanted: ({ rendezvous }) => rendezvous.serve || rendezvous.relay, bucket: "table" },
  directory: { uid: 65527, wanted: ({ rendezvous }) => rendezvous.directory },
  websocket: {
    uid: 65528,
    wanted: ({ websocket }) => websocket.listen !== "off",
    onDemand: true,
    capabilities: ["net_bind_service"],
    ffi: true,
  },
} satisfies Record<string, ServiceTraits>;

export type ServiceName = keyof typeof table;

/** Users, credentials, bus permissions, sandboxes and the order of stopping are all derived from this table. */
export const services: Readonly<Record<ServiceName, ServiceTraits>> = table;

export const serviceNames: readonly ServiceName[] = Object.keys(table) as ServiceName[];

export function wantedServices(settings: Settings): ServiceName[] {
  return serviceNames.filter((name) => services[name].wanted?.(settings) ?? true);
}
