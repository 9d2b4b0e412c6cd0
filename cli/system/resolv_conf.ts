/** hipnet's lines in resolv.conf(5). Each follows a mark and changes no other line, so they can be taken out exactly. */
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";

const MARK = '# "hipnet names off" removes the next line.';

/** The C library asks no more servers than this. */
export const MAX_NAMESERVERS = 3;

/** A query moves on from a stalled hipnet after 1 s. The attempts give a slow server nearly its usual time in all. */
const OPTIONS = "options timeout:1 attempts:5";

function isOwn(line = ""): boolean {
  return /^nameserver /.test(line) || line === OPTIONS || line.split(" ").includes(INTERNAL_DOMAIN);
}

export function withoutHipnet(text: string): string {
  const lines = text.split("\n");
  return lines.filter((line, i) => line !== MARK && !(lines[i - 1] === MARK && isOwn(line))).join("\n");
}

/** With `search`, bare names are tried under hip.internal, after the host's own domains. */
export function withHipnet(text: string, server: string, search?: { hostDomain: string }): string {
  const rest = withoutHipnet(text).replace(/[^\n]$/, "$&\n");
  // Without these lines, the C library asks this host, and searches the domain of its name.
  const servers = /^nameserver\s/m.test(rest) ? [server] : [...new Set([server, "127.0.0.1"])];
  const domains = [...rest.matchAll(/^(?:search|domain)[ \t]+([^#;\r\n]*)/gm)].at(-1)?.[1] ?? search?.hostDomain ?? "";
  const searched = new Set([...domains.split(/\s+/).filter((domain) => domain && domain !== "."), INTERNAL_DOMAIN]);
  const marked = (lines: string[]): string => lines.map((line) => `${MARK}\n${line}\n`).join("");
  // Servers are asked in order. Of options and of search lists the last counts, so the host's own options hold.
  return marked([...servers.map((address) => `nameserver ${address}`), OPTIONS]) + rest +
    marked(search ? [`search ${[...searched].join(" ")}`] : []);
}
