import assert from "node:assert/strict";
import { doctor } from "../e2e/lab/doctor.ts";
import { LabNetwork } from "../e2e/lab/members.ts";
import { labTest, until } from "../e2e/lab/mod.ts";

const run = (node, ...args: string[]) => node.host.try(node.command(...args));
const knock = (from, to, port: number) => from.host.try(["curl", "-sm", "0.3", `http://[${to.hit}]:${port}/`]);

labTest("status, ping, doctor and resolve speak of members by name, and of the policy", async (lab, step) => {
  const home = await LabNetwork.create(lab);
  const [laptop, nas] = await Promise.all([home.member("laptop", {}, "--group", "dev"), home.member("nas")]);
  await home.publish(
    '[[allow]]\nfrom = ["nas"]\nto = ["hub"]\n[[allow]]\nfrom = ["group:dev"]\nto = ["nas"]\nports = ["tcp/22"]',
  );
  const address = await home.addressOf(nas);

  await step("a member is a PEER, and ping names the rule that lets a call in, or says that none does", async () => {
    const ping = (...args: string[]) => run(laptop, "ping", "-n", "1", "-W", "1", ...args);
    const allowed = await ping(address, "--port", "22");
    assert.match(
      allowed.stdout,
      /^reply from nas .*\n.*does not answer: no rule of home's policy lets this host reach icmp/,
    );
    assert.match(allowed.stdout, /reach tcp\/22 on nas by rule 2 \(from group:dev to nas: tcp\/22\)\n$/);
    const refused = await ping("nas.home.hip.internal", "--port", "tcp/80");
    assert.equal(refused.code, 1);
    assert.match(refused.stderr, /no rule .* reach tcp\/80 on nas; on hub, .* from = \["laptop"\], to = \["nas"\]/);
    assert.match(await laptop.cli("resolve", "nas"), RegExp(`member +nas.home.hip.internal, ${address}\n`));
  });

  await step("status opens with a line for each member, and gives one's detail", async () => {
    const [all, one] = await Promise.all([laptop.cli("status"), nas.cli("status", "laptop.home")]);
    assert.match(
      all,
      RegExp(`^hub.hip.internal .* online, direct.*, hub\nnas.hip.internal +${address} +${nas.hit} +online, direct`),
    );
    assert.match(
      all,
      /^network +home, as a member: laptop.home.hip.internal, \S+ group:dev\n +hub hub at .*: in use/m,
    );
    assert.match(
      one,
      /^ports +it may reach only tcp\/22 here\npolicy +home's policy lets laptop call this host by rule 2/m,
    );
  });

  await step("doctor gives the membership, the rules, and a closed port with the rule that would open it", async () => {
    await knock(laptop, nas, 80);
    const { report } = await doctor(nas);
    assert.match(report, /^ok network: this host is nas.home.hip.internal/m);
    assert.match(report, /^ok policy: home's policy lets members call this host by rule 2 /m);
    assert.match(report, /^ok rendezvous: the hub hub of home at \S+ answers .* registered/m);
    assert.match(report, /^warn callers: laptop tried tcp\/80, icmp, which no rule .* ports = \["tcp\/80","icmp"\]/m);
  });

  await step("a revoked member's doctor fails, and says why", async () => {
    await home.hub.cli("revoke", "nas");
    await until("nas hears of it", async () => (await nas.status()).problems.length > 0);
    assert.match((await doctor(nas)).report, /^fail network: this host was revoked from home \(join with a new/m);
  });
});

labTest("status and doctor give the commands that let callers in, and those work", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const follow = (node, text: string, name: string) =>
    node.cli(.../hipnet (add .*)/.exec(text)[1].replace("NAME", name).split(" "));
  const pingBob = () => run(alice, "ping", "-n", "1", "bob");

  await step("a wrong HIT", async () => {
    await alice.cli("add", "bob", "2001:22::b0b");
    await pingBob();
    const [mine, theirs] = await Promise.all([alice.cli("status"), bob.cli("status")]);
    assert.match(mine, /^bob.hip.internal .* unreachable: bob does not answer at /);
    assert.match(theirs, /^turned away +alice at \S+ called 2001:22::b0b, which is not this host's HIT/m);
    await follow(alice, theirs, "bob");
  });

  await step("a caller that is not listed", async () => {
    await bob.cli("remove", "alice");
    await pingBob();
    const text = (await bob.status()).callers.find(({ reason }) => reason === "unlisted");
    assert.match(text.text, /was refused, since it is not listed/);
    await follow(bob, `${text.fix} --ports tcp/22`, "alice");
    assert.equal((await pingBob()).code, 0);
  });

  await step("a closed port", async () => {
    const text = await bob.cli("status", "alice");
    assert.match(text, /^turned away +alice tried icmp, which its ports do not include/m);
    assert.match(await follow(bob, text, "alice"), /may reach only tcp\/22, icmp here/);
    assert.match((await pingBob()).stdout, /kernel answers too/);
    assert.deepEqual((await bob.status()).callers, []);
  });

  await step("an edited file and a readable key", async () => {
    bob.configure({ log_level: "debug" });
    Deno.chmodSync(bob.host.path("host.pem"), 0o640);
    const [status, { report }] = await Promise.all([bob.cli("status"), doctor(bob)]);
    for (const text of [status, report]) {
      assert.match(text, /does not have the file's log_level .*run "hipnet reload"/);
      assert.match(text, /other users can read the key .*run: chmod 600 \S+host.pem/);
    }
    assert.equal(await bob.cli("reload"), 'Changed log_level from "info" to "debug".\n');
    assert.match(await bob.cli("reload"), /^Nothing has changed/);
  });
});
