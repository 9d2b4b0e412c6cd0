/** Where a Linux host keeps what it knows about names. */
import type { IpAddress } from "../net/ip.ts";

export const RESOLVED_DIRECTORY = "/run/systemd/resolve";
export const RESOLVED_STUBS = ["127.0.0.53", "127.0.0.54"] as IpAddress[];

/**
 * In the state directory, in the format of resolv.conf: those of `dns.domains` that systemd-resolved now sends to
 * hipnet as `search`, and the address that it sends them to as `nameserver`.
 */
export const CLAIMED_DOMAINS_FILE = "resolved_domains";

export const systemFiles = {
  resolvConf: "/etc/resolv.conf",
  /** The servers behind systemd-resolved's stub. */
  resolvedUpstream: `${RESOLVED_DIRECTORY}/resolv.conf`,
  hosts: "/etc/hosts",
} as const;
export type SystemFile = keyof typeof systemFiles | "claimedDomains";
