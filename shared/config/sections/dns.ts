import { z } from "zod";
import { DEVICE_DNS_ADDRESS, DNS_PORT } from "../../net/device_dns.ts";
import { DEFAULT_LSI_PREFIX, LsiPool } from "../../net/lsi.ts";
import type { Endpoint } from "../../net/path.ts";
import { parseAddress, parseHostName } from "../address.ts";

/** Reads a DNS server's address, with port 53 unless another is written. */
export function dnsEndpoint(text: string): Endpoint | undefined {
  const parsed = parseAddress(text);
  return "address" in parsed ? { address: parsed.address, port: parsed.port ?? DNS_PORT } : undefined;
}

function serverSetting(...words: string[]): z.ZodString {
  return z.string().trim().superRefine((text, context) => {
    if (words.includes(text) || dnsEndpoint(text)) return;
    const choices = ["192.0.2.53", "[2001:db8::53]:5353", ...words].map((choice) => `"${choice}"`).join(" or ");
    context.addIssue(`${JSON.stringify(text)} is not an IP address with an optional port; write ${choices}`);
  });
}

const Domain = z.string().transform((text, context) => {
  const domain = text === "." ? text : parseHostName(text);
  if (!domain) context.addIssue(`${JSON.stringify(text)} is not a domain name`);
  return domain ?? z.NEVER;
});

/** A record type from the range for private use (RFC 6895 §3.1). */
const PrivateUseType = z.int().min(65280).max(65534);

export const DnsSection = z.strictObject({
  /** Where the local DNS server listens, or "off". A newly written configuration names DEVICE_DNS_ADDRESS. */
  listen: serverSetting("off").refine((text) => {
    const endpoint = dnsEndpoint(text);
    return endpoint?.address !== DEVICE_DNS_ADDRESS || endpoint.port === DNS_PORT;
  }, `${DEVICE_DNS_ADDRESS} is answered on port ${DNS_PORT} only; leave the port out`).default("127.0.0.153:53"),
  /** The DNS servers that hipnet asks. With none, it asks those of the system. */
  upstream: z.array(serverSetting()).max(8).default([]),
  /** Take an identity from DNS only if the upstream server has validated the answer. */
  require_dnssec: z.boolean().default(false),
  /** The domains, beside hip.internal, that systemd-resolved is told to ask hipnet about; "." is all, where safe. */
  domains: z.array(Domain).max(32).default(["."]),
  /** Register with systemd-resolved where it runs. */
  systemd_resolved: z.boolean().default(true),
  /** Make hip.internal a search domain, so that a peer's name works without it. */
  bare_names: z.boolean().default(true),
  /** Type codes under which the records of draft-nikander-hip-dns-00 are read; none were ever assigned. */
  hiphi_type: PrivateUseType.optional(),
  hiprvs_type: PrivateUseType.optional(),
}).refine((dns) => dns.hiphi_type === undefined || dns.hiphi_type !== dns.hiprvs_type, {
  path: ["hiprvs_type"],
  message: "must differ from hiphi_type",
});

export const LsiPrefix = z.string().trim().superRefine((text, context) => {
  const problem = LsiPool.problemOf(text);
  if (problem) context.addIssue(`${JSON.stringify(text)} ${problem}`);
}).default(DEFAULT_LSI_PREFIX);
