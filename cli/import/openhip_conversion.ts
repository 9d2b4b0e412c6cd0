import { stringify } from "smol-toml";
import { parseAddress, parseHostName } from "../../shared/config/address.ts";
import { DEFAULT_IDENTITY } from "../../shared/config/settings.ts";
import type { HostKey } from "../../shared/crypto/identity.ts";
import { DEVICE_DNS_ADDRESS, DNS_PORT } from "../../shared/net/device_dns.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import type { KnownHost, OpenHipFiles } from "./openhip_files.ts";

export interface Conversion {
  /** By file name. */
  readonly keys: ReadonlyMap<string, HostKey>;
  readonly configuration: string;
  readonly peers: number;
  /** What did not carry over. */
  readonly warnings: readonly string[];
}

interface Peer {
  readonly name: string;
  readonly hit: Hit;
  addresses: string[];
  readonly dialect: "openhip";
  readonly ports?: [];
}

const MAX_LABEL = 56;

/** hitgen appends the key's size to the host's name. */
const withoutKeySize = (name: string): string => name.replace(/-\d{3,4}$/, "");

/** The first label of the name if that is free, else the whole name, else that with a number. */
function claimLabel(name: string, taken: Set<string>): string {
  const clean = (text: string): string =>
    text.replace(/[^\w-]+/g, "-").replace(/^[_-]+/, "").slice(0, MAX_LABEL) || "host";
  const isFree = (label: string): boolean => !taken.has(label.toLowerCase());
  const host = withoutKeySize(name);
  let label = [clean(host.split(".")[0]), clean(host)].find(isFree);
  for (let n = 2; !label; n++) label = [`${clean(host)}-${n}`].find(isFree);
  taken.add(label.toLowerCase());
  return label;
}

/** Without an address, OpenHIP looks the name up in DNS. */
function addressesOf({ where, name, addresses, rendezvous }: KnownHost, warnings: string[]): string[] {
  const usable = [...addresses, ...rendezvous].filter((address) => {
    const parsed = parseAddress(address);
    if ("problem" in parsed) warnings.push(`${where}: left out an address of ${name}: ${parsed.problem}`);
    return !("problem" in parsed);
  });
  const hostName = parseHostName(withoutKeySize(name));
  return usable.length === 0 && hostName ? [hostName] : usable;
}

export function convertOpenHip({ identities: [main, ...others], hosts, udpDisabled }: OpenHipFiles): Conversion {
  const warnings: string[] = [];
  const keys = new Map([["host.pem", main.key]]);
  const identityNames = new Set([DEFAULT_IDENTITY]);
  const identities = others.map(({ name, key, anonymous }) => {
    const label = claimLabel(name, identityNames);
    keys.set(`host-${label}.pem`, key);
    return { name: label, key: `host-${label}.pem`, anonymous };
  });

  // `hitgen -publish` output is commonly shared whole, so a host often lists itself.
  const ownHits = new Set([...keys.values()].map((key) => key.identity(1).hit));
  const peers = new Map<Hit, Peer>();
  const peerNames = new Set<string>();
  for (const host of hosts) {
    const { hit, name, where } = host;
    if (!hit || hitVersion(hit) !== 1) {
      warnings.push(`${where}: left out ${name || "a host"}, which has no HIPv1 HIT`);
    } else if (!ownHits.has(hit)) {
      const ports = main.acceptsIncoming ? {} : { ports: [] as [] };
      const peer = peers.get(hit) ??
        { name: claimLabel(name, peerNames), hit, addresses: [], dialect: "openhip", ...ports };
      peer.addresses = [...new Set([...peer.addresses, ...addressesOf(host, warnings)])];
      peers.set(hit, peer);
    }
  }

  const settings = {
    key: "host.pem",
    ...udpDisabled && { transport: "ip" },
    hipv1: { enabled: true },
    dns: { listen: `${DEVICE_DNS_ADDRESS}:${DNS_PORT}`, domains: [] },
    ...identities.length > 0 && { identities },
    ...peers.size > 0 && { peers: [...peers.values()] },
  };
  const comment = "# Imported from OpenHIP. When a peer moves to hipnet, remove its dialect.\n";
  return { keys, configuration: comment + stringify(settings), peers: peers.size, warnings };
}
