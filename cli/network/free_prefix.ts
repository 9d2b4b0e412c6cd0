import { overlaps, type Prefix } from "../../shared/net/prefix.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

/** The parts of 10.0.0.0/8 that home routers, VPNs, clouds, Podman and Kubernetes take by default. */
const POPULAR: readonly Prefix[] = [
  "10.0.0.0/11",
  "10.42.0.0/15",
  "10.88.0.0/15",
  "10.96.0.0/12",
  "10.128.0.0/9",
];

/** This host's IPv4 networks, and the targets of its main routing table but for the default. */
export function prefixesInUse(): Prefix[] {
  // The kernel prints each address as a number in the machine's byte order.
  const bytesOf = (hex: string): Uint8Array => new Uint8Array(Uint32Array.of(parseInt(hex, 16)).buffer);
  const routes = Deno.readTextFileSync("/proc/net/route").trim().split("\n").slice(1).flatMap((line) => {
    const [, target, , , , , , mask] = line.split("\t");
    const length = parseInt(mask, 16).toString(2).replaceAll("0", "").length;
    return length < 8 ? [] : [`${bytesOf(target).join(".")}/${length}`];
  });
  return [...routes, ...Deno.networkInterfaces().filter(({ family }) => family === "IPv4").map(({ cidr }) => cidr)];
}

/** A /16 of 10.0.0.0/8, chosen at random so that two networks which one host joins seldom have the same. */
export function freePrefix(taken: readonly Prefix[]): Prefix {
  const without = (prefixes: readonly Prefix[], others: readonly Prefix[]): Prefix[] =>
    prefixes.filter((prefix) => !others.some((other) => overlaps(prefix, other)));
  const free = without(Array.from({ length: 256 }, (_, i) => `10.${i}.0.0/16`), taken);
  const choices = [without(free, POPULAR), free].find(({ length }) => length > 0);
  if (!choices) throw new UserError("all of 10.0.0.0/8 is in use here; give the members' prefix with --ipv4", 2);
  return choices[Math.floor(Math.random() * choices.length)];
}
