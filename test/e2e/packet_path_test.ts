import assert from "node:assert/strict";
import { type Host, labTest, transfer, until } from "./lab/mod.ts";

const perl = (host: Host, script: string) => host.spawn(["perl", "-MIO::Socket::IP", "-e", `$| = 1; ${script}`]);

/** Prints what its connection `$c` brings, after `open` has made that. */
const reader = (host: Host, open: string) => perl(host, `${open}; print while <$c>`);
/** Writes a numbered line twenty times a second. */
const writer = (host: Host, open: string) =>
  perl(host, `${open}; for (1 .. 1e6) { print $c "line $_\\n"; select $a, $a, $a, 0.05 }`);

const accept = (address: string, port: number, then = "") =>
  `$s = IO::Socket::IP->new(LocalHost => "${address}", LocalPort => ${port}, Listen => 1) or die; print "listening\\n";
   $c = $s->accept; ${then}`;
const dial = (address: string, port: number, from = 0) =>
  `$c = IO::Socket::IP->new(PeerHost => "${address}", PeerPort => ${port}, LocalPort => ${from}) or die`;

labTest("the packet path meets the real kernel", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const [aliceLsi, bobLsi] = [String((await bob.peer(alice))!.lsi), String((await alice.peer(bob))!.lsi)];

  await step("TCP crosses VXLAN with its default offloads, between LSIs and between HITs", async () => {
    for (const [id, toBob, toAlice] of [[4, bobLsi, aliceLsi], [6, bob.hit, alice.hit]]) {
      for (const [{ host }, remote, own] of [[alice, toBob, 1], [bob, toAlice, 2]] as const) {
        await host.ip(
          `link add vx${id} mtu 1300 type vxlan id ${id} remote ${remote} dstport 479${id}`,
          `address add 169.254.${id}.${own}/24 dev vx${id}`,
          `link set vx${id} up`,
        );
      }
      await transfer(alice.host, bob.host, `169.254.${id}.2`, 1024 * 1024);
      for (const { host } of [alice, bob]) await host.ip(`link delete vx${id}`);
    }
  });

  await step("a restart revives no connection to a port since closed, and keeps those opened from here", async () => {
    const accepted = [
      reader(bob.host, accept("::", 22)),
      reader(bob.host, accept("::", 40_000, "close $s")),
      reader(bob.host, accept("0.0.0.0", 23, "close $s")),
    ];
    const servers = [writer(alice.host, accept("::", 80)), writer(alice.host, accept("::", 81))];
    await Promise.all([...accepted, ...servers].map((program) => program.waitFor(/listening/)));
    for (const port of [22, 40_000, 23]) writer(alice.host, dial(bob.hit, port));
    const dialled = [reader(bob.host, dial(alice.hit, 80)), reader(bob.host, dial(aliceLsi, 81, 700))];
    await Promise.all([...accepted, ...dialled].map((program) => program.waitFor(/line/)));

    bob.configure({ peers: [alice.asPeer({ ports: ["icmp"] })] });
    await bob.cli("reload");
    await bob.stop();
    const heard = accepted.map(({ stdout }) => stdout);
    await bob.start();
    // All of Alice's writers retransmit on one schedule, so within these rounds the others have tried again too.
    for (let round = 0; round < 20; round++) {
      const before = dialled.map(({ stdout }) => stdout.length);
      await until("Bob's own connections", () => dialled.every(({ stdout }, i) => stdout.length > before[i]));
    }
    assert.deepEqual(accepted.map(({ stdout }) => stdout), heard);
  });
});
