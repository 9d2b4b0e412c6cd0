import { InvalidArgumentError } from "commander";
import { parsePortRule } from "../../shared/config/sections/forwarder.ts";

/** Collects an option that may be given several times. */
export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** A rule like "tcp/22". A bare number is a TCP port. */
export function portRule(text: string): string {
  const rule = text.trim().toLowerCase().replace(/^\d/, "tcp/$&");
  if (parsePortRule(rule)) return rule;
  throw new InvalidArgumentError('Write it like "tcp/22", "udp/53" or "icmp".');
}

export function numberBetween(least: number, most: number): (text: string) => number {
  return (text) => {
    if (Number(text) >= least && Number(text) <= most && text.trim() !== "") return Number(text);
    throw new InvalidArgumentError(`It must be a number from ${least} to ${most}.`);
  };
}
