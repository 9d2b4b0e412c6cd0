import assert from "node:assert/strict";
import { doctor } from "./lab/doctor.ts";
import { labTest } from "./lab/mod.ts";

const filter = (hook: string, rules: string) =>
  `table inet filter { chain ${hook} { type filter hook ${hook} priority 0; ${rules}; }; }`;

labTest("doctor, status and ping test the way that programs take", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const pingBob = () => alice.host.try(alice.command("ping", "-n", "1", "-W", "3", "bob"));

  await step(
    "behind a firewall that is closed to hip0, ping blames the peer's kernel and doctor the chain",
    async () => {
      await bob.host.nft(
        filter(
          "input",
          `policy drop; iif lo accept; ct state established,related accept; udp dport 10500 accept`,
        ),
      );
      const [pinged, { code, report }] = await Promise.all([pingBob(), doctor(bob)]);
      assert.match(pinged.stdout, /^reply from bob.*\nthe tunnel works, but bob's kernel does not answer/);
      assert.equal(code, 1);
      const [, command] = /^fail firewall: .*chain input in table inet filter \(run "(.*?)"/m.exec(report) ?? [];
      await bob.host.run(command);
    },
  );

  await step("once doctor's command has run, all is well", async () => {
    const [pinged, { report }, status] = await Promise.all([pingBob(), doctor(bob), bob.status()]);
    assert.match(pinged.stdout, /^bob's kernel answers too/m);
    assert.deepEqual([pinged.code, pinged.stderr, status.problems], [0, "", []]);
    assert.doesNotMatch(report, /^(warn|fail) (?!dns)/m);
    for (const check of ["tun", "routes", "guard", "lsi", "firewall"]) {
      assert.match(report, RegExp(`^ok ${check}`, "m"));
    }
  });

  await step("ping fails where this host's own firewall drops the request or the reply", async () => {
    for (const [hook, rule, lost] of [["output", "oifname", "request"], ["input", "iifname", "reply"]]) {
      await alice.host.nft(filter(hook, `${rule} hip0 drop`));
      const { code, stderr } = await pingBob();
      assert.equal(code, 1);
      assert.match(
        stderr,
        RegExp(`this host's firewall drops the echo ${lost} in chain ${hook} .*${rule} hip0 accept`),
      );
      await alice.host.nft("delete table inet filter");
    }
  });

  await step("a route that takes one peer's HIT elsewhere is reported by all three", async () => {
    const route = `${bob.hit} dev ${alice.host.links[0].device}`;
    await alice.host.ip(`route add ${route}`);
    const [pinged, { report }, status] = await Promise.all([pingBob(), doctor(alice), alice.cli("status")]);
    assert.equal(pinged.code, 1);
    assert.match(pinged.stderr, /programs here cannot use it: \S+ is routed past hip0/);
    assert.match(report, /^fail routes: bob's address \S+ is routed past hip0/m);
    assert.match(status, /^PROBLEMS +bob's address \S+ is routed past hip0/);
    await alice.host.ip(`route delete ${route}`);
  });

  await step(
    "doctor and status name a real network among the LSIs, and doctor a file that is not in force",
    async () => {
      await alice.host.ip(`address add 198.19.5.1/24 dev ${alice.host.links[0].device}`);
      alice.configure({ log_level: "debug" });
      const [{ report }, status] = await Promise.all([doctor(alice), alice.cli("status")]);
      assert.match(report, /^warn lsi: the network 198.19.5.0\/24 overlaps lsi_prefix/m);
      assert.match(status, /the network 198.19.5.0\/24 overlaps lsi_prefix/);
      assert.match(report, /^warn configuration: the running node does not have the file's log_level /m);
    },
  );

  await step("a peer whose ports exclude ICMP is no failure", async () => {
    await bob.cli("add", "alice", alice.hit, "--ports", "tcp/22");
    const { code, stdout } = await pingBob();
    assert.equal(code, 0);
    assert.match(stdout, /^reply from bob.*\n.*exclude icmp/);
  });
});
