import assert from "node:assert/strict";
import { cutPower, killService, LabNetwork, labTest, ping, until } from "../e2e/lab/mod.ts";

const namesOn = async (node) => JSON.parse(await node.cli("members", "--json")).map(({ name }) => name);

labTest(
  "an authority is backed up while it runs and restored on another machine, and its members follow",
  async (lab) => {
    const home = await LabNetwork.create(lab);
    const [alice, bob] = [await home.member("alice"), await home.member("bob")];
    const backup = home.hub.host.path("home.backup");
    await home.hub.cli("network", "backup", backup);
    assert.equal(Deno.statSync(backup).mode & 0o777, 0o600);
    await assert.rejects(home.hub.cli("network", "backup", home.hub.config), /exists, and is no backup of home/);
    await home.hub.cli("network", "backup", backup);
    await cutPower(home.hub);

    const successor = await lab.node("successor");
    await successor.start();
    assert.match(
      await successor.cli("network", "restore", backup, "--address", successor.host.address),
      /authority of home/,
    );
    await until("alice to find the new hub", () => namesOn(alice).catch(() => false), { timeout: 60_000 });
    const carol = await lab.node("carol");
    await carol.start({ HIPNET_JOIN: await successor.cli("invite") });
    await ping(carol.host, alice.hit);
    await successor.cli("revoke", "bob");
    assert.deepEqual(await namesOn(alice), ["alice", "carol", "hub"]);
    await bob.cli("leave");

    for (const [file, ...options] of [["root.pem", "--root"], ["carol.pem"]]) {
      Deno.writeTextFileSync(carol.host.path(file), await carol.cli("network", "certificate", ...options));
    }
    assert.match(await carol.host.run("openssl verify -CAfile root.pem carol.pem"), /OK/);
  },
);

labTest("the directory loses nothing that it has acknowledged to a kill or a full disk", async (lab) => {
  const host = await lab.linkedHost("hub");
  Deno.mkdirSync(host.path("state/directory"), { recursive: true });
  await host.run("mount -t tmpfs -o size=1m none state/directory");
  const home = await LabNetwork.create(lab, host);
  const listed = async () => JSON.parse(await home.hub.cli("invite", "--json")).map(({ name }) => name);
  const acknowledged = [];
  const invite = (name) => home.invite("--name", name).then(() => acknowledged.push(name));

  for (let round = 0; round < 3; round++) {
    const invitations = [0, 1, 2, 3].map((i) => invite(`host-${round}-${i}`));
    await Promise.any(invitations);
    await killService(host, "directory");
    await Promise.allSettled(invitations);
    await until("the directory to be back", () => listed().catch(() => false));
  }
  await host.try("dd if=/dev/zero of=state/directory/filler");
  await assert.rejects(invite("refused"), /could not store the change, and has not made it/);
  await host.run("rm state/directory/filler");
  await invite("later");
  const names = await listed();
  assert.deepEqual(acknowledged.filter((name) => !names.includes(name)), []);
  assert.ok(!names.includes("refused"));
});
