/** Reads systemd-resolved's settings and changes them, through its own program. */

const PATIENCE = 10_000;

/** Returns what it printed. Throws what it complained of. */
export async function resolvectl(...args: string[]): Promise<string> {
  const options = { args, signal: AbortSignal.timeout(PATIENCE), clearEnv: true };
  const env = { PATH: Deno.env.get("PATH") ?? "/usr/bin" };
  const { success, stdout, stderr } = await new Deno.Command("resolvectl", { ...options, env }).output();
  if (!success) throw new Error(`resolvectl ${args[0]} failed: ${new TextDecoder().decode(stderr).trim()}`);
  return new TextDecoder().decode(stdout);
}

/** The settings of one link, or the global ones. */
export interface Scope {
  /** The link's name, or GLOBAL_SCOPE. */
  readonly name: string;
  readonly servers: readonly string[];
  /** A domain that only routes queries starts with "~". */
  readonly domains: readonly string[];
  readonly dnssec: string;
  readonly dnsOverTls: string;
}

/** No link can have this name. */
export const GLOBAL_SCOPE = "the global scope";

/** Reads lines such as "Link 2 (eth0): 192.0.2.53". A long one goes on, indented, on the next. */
async function wordsByScope(verb: string): Promise<Map<string, string[]>> {
  const lines = (await resolvectl(verb)).replace(/\n[ \t]+/g, " ").matchAll(/^(?:Global|Link \d+ \((\S+)\)):(.*)$/gm);
  return new Map(lines.map(([, link, words]) => [link ?? GLOBAL_SCOPE, words.split(/\s+/).filter(Boolean)]));
}

export async function readScopes(): Promise<Scope[]> {
  const [servers, domains, dnssec, tls] = await Promise.all(
    ["dns", "domain", "dnssec", "dnsovertls"].map(wordsByScope),
  );
  return [...servers].map(([name, list]) => ({
    name,
    servers: list,
    domains: domains.get(name) ?? [],
    dnssec: dnssec.get(name)?.[0] ?? "no",
    dnsOverTls: tls.get(name)?.[0] ?? "no",
  }));
}

export async function hasFallbackServers(): Promise<boolean> {
  return /Fallback DNS Servers/.test(await resolvectl("status"));
}
