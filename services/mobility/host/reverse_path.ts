import type { Kernel, Link } from "./kernel.ts";

const STRICT = 1;

/** What to tell the user of an uplink that the routes do not prefer, if the kernel drops what arrives on it. */
export function reversePathProblem(
  { index, name }: Link,
  kernel: Pick<Kernel, "reversePathFilter">,
): string | undefined {
  const [all, own] = [kernel.reversePathFilter("all"), kernel.reversePathFilter(index)];
  // The kernel obeys the higher of the two, so the link's own setting is enough to loosen it.
  if (Math.max(all, own) !== STRICT) return undefined;
  const setting = (scope: string): string => `net.ipv4.conf.${scope.replaceAll(".", "/")}.rp_filter`;
  return `${
    setting(all === STRICT ? "all" : name)
  } = 1 drops what arrives on ${name}, so IPv4 cannot fail over to it; ` +
    `run: sysctl -w ${setting(name)}=2`;
}
