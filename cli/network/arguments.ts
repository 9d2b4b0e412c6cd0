/** Reads what users type for the commands of networks. */
import type { z } from "zod";
import { inAscii } from "../../shared/config/address.ts";
import { withoutInternalDomain } from "../../shared/dns/directory.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { ipFamily, parseIp } from "../../shared/net/ip.ts";
import { HubAddresses } from "../../shared/network/charter.ts";
import type { MemberQuery } from "../../shared/network/letters.ts";
import { DAY, HOUR, MAX_GROUPS, Name, type Seconds } from "../../shared/network/member.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

const UNITS: Readonly<Record<string, Seconds>> = { s: 1, m: 60, h: HOUR, d: DAY, w: 7 * DAY };
const LONGEST_DURATION: Seconds = 3650 * DAY;

function valid<Value>(schema: z.ZodType<Value>, value: unknown, what: string): Value {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw new UserError(`${what} ${result.error.issues[0].message}`, 2);
}

export function parseName(text: string, what = "name"): string {
  return valid(Name, text.trim().toLowerCase(), `the ${what} ${JSON.stringify(text)}`);
}

/** Each option may hold several, with commas between them. */
export function parseGroups(options: readonly string[] = []): string[] {
  const groups = new Set(
    options.flatMap((text) => text.split(",")).map((text) => parseName(text.replace(/^\s*group:/, ""), "group")),
  );
  if (groups.size > MAX_GROUPS) throw new UserError(`a member can be in ${MAX_GROUPS} groups at most`, 2);
  return [...groups];
}

export function parseHubAddresses(texts: readonly string[]): string[] {
  return valid(HubAddresses, [...new Set(texts.map(inAscii))], "--address:");
}

/** A member of this network, as NAME, NAME.NETWORK, either under hip.internal, its IPv4 address or its HIT. */
export function parseMember(text: string, network: string): MemberQuery {
  const [hit, ip] = [parseHit(text), parseIp(text)];
  if (hit) return { hit };
  if (ip && ipFamily(ip) === 4) return { ipv4: ip };
  const name = withoutInternalDomain(text.toLowerCase());
  return { name: parseName(name.endsWith(`.${network}`) ? name.slice(0, -network.length - 1) : name) };
}

/** Such as "90s", "12h" or "1d12h". */
export function parseDuration(text: string): Seconds {
  const parts = /^(\d+(\.\d+)?[smhdw])+$/.test(text) ? [...text.matchAll(/([\d.]+)(\w)/g)] : [];
  const duration = Math.ceil(parts.reduce((sum, [, count, unit]) => sum + Number(count) * UNITS[unit], 0));
  if (duration > 0 && duration <= LONGEST_DURATION) return duration;
  throw new UserError(`${JSON.stringify(text)} is not a time from 1s to 3650d; write it like 30m, 12h or 7d`, 2);
}

/** The first label of the machine's name, as far as a member's name can hold it. */
export function nameOfHost(hostname: string = Deno.hostname()): string {
  const label = hostname.split(".")[0].toLowerCase().replace(/[^a-z0-9_-]+/g, "-").slice(0, 63);
  return label.replace(/^[_-]+|[_-]+$/g, "") || "host";
}
