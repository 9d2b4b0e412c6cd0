import { parseAddress } from "../../shared/config/address.ts";
import { dnsEndpoint } from "../../shared/config/sections/dns.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Directory } from "../../shared/dns/directory.ts";
import { flagBits, makeQuestion, recordTypes } from "../../shared/dns/message.ts";
import type { Outcome } from "../../shared/dns/client.ts";
import { SystemDnsHost } from "../../shared/dns/system_dns_host.ts";
import { RESOLVED_STUBS } from "../../shared/dns/system_files.ts";
import { nameservers, reaches } from "../../shared/dns/system_settings.ts";
import { DEVICE_DNS_ADDRESS, INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import { type Endpoint, formatEndpoint } from "../../shared/net/path.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { localDirectory, resolveIn } from "../client/local_directory.ts";
import { safeClaim } from "../resolved/claims.ts";
import { readScopes } from "../resolved/resolvectl.ts";
import type { Status } from "../status/report.ts";
import { explained, fail, type Finding, ok, warn } from "./finding.ts";

const MAX_PEERS_LOOKED_UP = 16;

/** Asks one server alone. */
function ask(settings: Settings, server: Endpoint, name: string): Promise<Outcome> {
  const dns = { ...settings.dns, listen: "off", upstream: [formatEndpoint(server)] };
  const query = { question: makeQuestion(name, recordTypes.SOA), flags: flagBits.RD | flagBits.AD };
  return new Promise((resolve) => localDirectory({ ...settings, dns }).client.ask(query, resolve));
}

/** A refusal counts as an answer, since a server may serve only its own zones. */
async function upstreams(settings: Settings, servers: Endpoint[], needed: boolean): Promise<Finding[]> {
  const severity = needed ? fail : warn;
  const fix = "name a working server in /etc/resolv.conf, or in upstream under [dns]";
  if (servers.length === 0) return [severity("dns", "no upstream server is known", fix)];
  const answers = (await Promise.all(servers.map((server) => ask(settings, server, ".")))).map(({ answer }) => answer);
  return servers.map((server, i) => {
    const [answer, who] = [answers[i], `the upstream server ${formatEndpoint(server)}`];
    if (!answer) return (answers.some(Boolean) ? warn : severity)("dns", `${who} does not answer`, fix);
    if (settings.dns.require_dnssec && !(answer.flags & flagBits.AD)) {
      const text = `${who} does not validate the root zone, and require_dnssec is set`;
      return warn("dns", text, "name a validating resolver in upstream under [dns]");
    }
    return ok("dns", `${who} answers`);
  });
}

/** Compares what systemd-resolved sends to hipnet now with `dns.domains`. */
async function throughResolved(settings: Settings): Promise<Finding[]> {
  const reached = ok("dns", "programs reach the local DNS server through systemd-resolved");
  // A container has no resolvectl.
  const scopes = await readScopes().catch(() => undefined);
  const routed = scopes?.find(({ name }) => name === settings.forwarder.device)?.domains;
  const missing = routed ? settings.dns.domains.filter((domain) => !routed.includes(`~${domain}`)) : [];
  if (!scopes || missing.length === 0) return [reached];
  const cause = safeClaim(scopes, settings, true).obstacle ?? "the node's log says why";
  const names = missing.map((domain) => `"${domain}"`).join(", ");
  const fix = "list the domains that have HIP records in domains under [dns], and if need be a server in upstream";
  return [reached, warn("dns", `systemd-resolved does not ask hipnet about ${names}: ${cause}`, fix)];
}

async function localServer(settings: Settings, dns: NonNullable<Status["dns"]>): Promise<Finding[]> {
  if (dns.problem) return [explained(warn, "dns", dns.problem, "change listen under [dns]")];
  const listening = dns.listening ? dnsEndpoint(dns.listening) : undefined;
  if (!listening) return [ok("dns", "the local DNS server is turned off")];
  const findings = dns.systemd_resolved ? await throughResolved(settings) : [];
  if (!(await ask(settings, listening, INTERNAL_DOMAIN)).answer) {
    const what = listening.address === DEVICE_DNS_ADDRESS ? `what comes in on ${settings.forwarder.device}` : "it";
    const fix = `let the firewall pass ${what}, and run this in the node's network namespace`;
    const severity = dns.systemd_resolved ? warn : fail;
    return [...findings, severity("dns", `the local DNS server does not answer on ${dns.listening}`, fix)];
  }
  if (dns.systemd_resolved) return findings;
  const [first] = nameservers(new SystemDnsHost(new Counters(), settings.state_dir).read("resolvConf"));
  if (first && reaches(first, listening)) return [ok("dns", `programs use the local DNS server on ${dns.listening}`)];
  const fix = first && RESOLVED_STUBS.includes(first.address)
    ? "set systemd_resolved = true under [dns]; if it is, the node's log says why it could not register"
    : listening.port === 53
    ? `run "sudo hipnet names on", or put "nameserver ${listening.address}" before the other servers in /etc/resolv.conf`
    : "let the system's resolver forward to it, or set listen under [dns] to port 53";
  return [warn("dns", `programs do not ask the local DNS server on ${dns.listening}, so names give no HITs`, fix)];
}

async function peerName(directory: Directory, name: string): Promise<Finding> {
  const { hosts: [{ addresses, servers }], problems } = await resolveIn(directory, name);
  const found = [...addresses, ...servers].map(({ address }) => address);
  if (found.length > 0) return ok("dns", `${name} is at ${found.join(", ")}`);
  const cause = problems[0] ?? "its host name has no A or AAAA record";
  return fail(
    "dns",
    `${name} has no address: ${cause}`,
    "correct its addresses in the configuration, or its records in DNS",
  );
}

export async function checkDns(settings: Settings, directory: Directory, status?: Status): Promise<Finding[]> {
  const named = settings.peers.filter(({ addresses }) => addresses.some((text) => "host" in parseAddress(text)));
  const findings = await Promise.all([
    upstreams(settings, directory.client.system.upstream(), named.length > 0),
    status?.dns ? localServer(settings, status.dns) : [],
    ...named.slice(0, MAX_PEERS_LOOKED_UP).map(({ name }) => peerName(directory, name)),
  ]);
  return findings.flat();
}
