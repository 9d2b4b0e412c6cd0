import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { labTest } from "./lab/mod.ts";

const DUMPER = fileURLToPath(new URL("host/dump_addresses.ts", import.meta.url));

labTest("a netlink dump that the kernel marks as interrupted is repeated", async (lab) => {
  const host = await lab.host("busy");
  await host.ip(...Array.from({ length: 1500 }, (_, i) => `address add 10.1.${i >> 8}.${i & 0xff}/32 dev lo`));
  const change = "for verb in add delete; do ip address $verb 10.2.0.1/32 dev lo; sleep 0.05; done";
  host.spawn(["sh", "-c", `while true; do ${change}; done`]);
  assert.equal(await host.run([Deno.execPath(), "run", "--quiet", "--allow-all", DUMPER]), "0\n");
});
