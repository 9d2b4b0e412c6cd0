import { existsSync } from "node:fs";

/** A reason to skip a test, if this program is not on PATH. */
export function lacks(program: string): string | false {
  return !(Deno.env.get("PATH") ?? "").split(":").some((place) => existsSync(`${place}/${program}`)) &&
    `needs ${program}`;
}
