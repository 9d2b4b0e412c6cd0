import { fileURLToPath } from "node:url";
import type { Link } from "../../../cli/sandbox/link.ts";
import type { LinkKind } from "../../sim/rig/wide_area.ts";

export { wideAreaLinks } from "../../sim/rig/wide_area.ts";

const PROGRAM = [
  Deno.execPath(),
  ..."run --quiet --no-config --no-npm --allow-all".split(" "),
  fileURLToPath(new URL("delay_line_program.ts", import.meta.url)),
];

/**
 * Makes a link a wide-area one, such as `{ roundTrip: 40 }` or `wideAreaLinks.LTE`, for as long as the lab lasts. Its
 * gateway passes what it forwards from and to the link through a delay line. That gateway must not be a NAT: for a host
 * behind one, give the NAT's own uplink.
 */
export async function delayLine({ gateway, subnet }: Link, kind: LinkKind): Promise<void> {
  const [up, down] = [`${subnet.device}up`, `${subnet.device}down`];
  await gateway.spawn([...PROGRAM, JSON.stringify(kind), up, down]).waitFor(/^ready/);
  await gateway.ip(...[up, down].map((device) => `link set ${device} txqueuelen 10000 up`));
  const table = 1000 + 2 * Number(subnet.device.match(/\d+/)![0]);
  for (const family of [4, 6] as const) {
    const commands = [
      `route add default dev ${up} table ${table}`,
      `route add default dev ${down} table ${table + 1}`,
      `rule add pref 100 iif ${subnet.device} lookup ${table}`,
      `rule add pref 101 iif ${down} lookup main`,
      `rule add pref 102 to ${subnet.prefixed(family, 0)} lookup ${table + 1}`,
    ];
    await gateway.run(`ip -${family} -batch -`, { input: commands.join("\n") + "\n" });
  }
}
