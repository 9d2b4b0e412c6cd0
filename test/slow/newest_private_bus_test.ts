import assert from "node:assert/strict";
import { dirname } from "node:path";
import { newestServer } from "../e2e/bus/servers.ts";
import { killService, labTest, ping, serviceProcess, until } from "../e2e/lab/mod.ts";

const title = `a rendezvous node runs on a private bus, and outlasts its restart, on ${newestServer.name}`;
const { path } = newestServer;

if (!path) Deno.test.ignore(title, () => {});
else {
  labTest(title, async (lab) => {
    const { alice, bob } = await lab.pair({ start: false });
    alice.configure({ rendezvous: { serve: true } });
    bob.configure({ rendezvous: { register_with: ["alice"] } });
    await Promise.all([alice.start({ PATH: `${dirname(path)}:${Deno.env.get("PATH")}` }), bob.start()]);
    assert.ok(serviceProcess(alice.host, "nats-server")!.command.startsWith(path));
    await ping(alice.host, bob.hit);

    killService(alice.host, "nats-server");
    await until("a rekey", () => alice.cli("rekey", "bob").then(() => true));
    await until("every service", async () => (await alice.status()).services.length === 5);
    assert.doesNotMatch(alice.log, /Violation|the bus refused|"level":"error"/);
  });
}
