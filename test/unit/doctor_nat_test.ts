import assert from "node:assert/strict";
import { checkNat } from "../../cli/doctor/nat.ts";
import { Settings } from "../../shared/config/settings.ts";

function verdict(type: string, ...views: string[]): string {
  const registrations = views.map((reflexive) => ({
    server: "hub",
    types: [type],
    reflexive,
    relayed: null,
    problem: null,
  }));
  const addresses = [{ address: "192.168.1.2", interface: "eth0" }];
  const { level, text, fix } = checkNat(Settings.parse({}), { registrations, addresses });
  return `${level}: ${text} (${fix})`;
}

Deno.test("the kind of NAT follows from how the servers see this host", () => {
  assert.match(verdict("control-relay"), /^skip: /);
  assert.match(verdict("control-relay", "192.168.1.2:10500"), /^ok: there is none/);
  assert.match(verdict("control-relay", "192.0.2.1:10500"), /^ok: behind a port-preserving NAT/);
  assert.match(verdict("control-relay", "192.0.2.1:4000"), /^warn: behind a NAT that changes ports/);
  assert.match(verdict("control-relay", "192.0.2.1:4000", "192.0.2.1:4000"), /^ok: .*one mapping for all/);
  assert.match(verdict("control-relay", "192.0.2.1:4000", "192.0.2.1:4001"), /^warn: .*new port for each.*announce/);
  assert.match(verdict("rendezvous", "192.0.2.1:10500"), /^warn: .*without a relay.*relay = true/);
});
