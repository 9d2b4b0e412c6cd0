import assert from "node:assert/strict";
import { LabNetwork } from "./lab/members.ts";
import { type Host, labTest, ping, transfer, until } from "./lab/mod.ts";

const EXPEDITED_ECT_0 = 0xba;

/** Pings with the class, and gives the class that the request has as it comes out of the other host's device. */
async function arrivingClass(from: Host, to: Host, address: string): Promise<number> {
  const tcpdump = to.spawn("tcpdump -n -v -l -Z root --immediate-mode -Q in -i hip0 icmp or icmp6");
  await tcpdump.waitFor(/listening on/);
  await from.run(`ping -c 1 -W 10 -Q ${EXPEDITED_ECT_0} ${address}`);
  await tcpdump.waitFor(/echo request/);
  await tcpdump.stop();
  return Number(/(?:tos|class) (0x\w+)/.exec(tcpdump.stdout)?.[1] ?? 0);
}

labTest("members' IPv4 addresses meet the real kernel", async (lab, step) => {
  const linked = (name: string) => lab.linkedHost(name, { families: [4] });
  const home = await LabNetwork.create(lab, await linked("hub"));
  const [{ hub }, laptop] = [home, await home.member(await linked("laptop"))];
  const [from, to] = [await home.addressOf(laptop), await home.addressOf(hub)];

  await step("TCP and fragmented pings cross, and a dual-stack listener sees the caller's address", async () => {
    await ping(laptop.host, to);
    await transfer(laptop.host, hub.host, to, 8 * 1024 * 1024);
    await laptop.host.run(`ping -c 1 -W 10 -s 5000 ${to}`);
    const perl = (script: string) => ["perl", "-MIO::Socket::IP", "-e", `$| = 1; ${script}`];
    const server = hub.host.spawn(perl(
      `$s = IO::Socket::IP->new(LocalHost => "::", LocalPort => 80, V6Only => 0, Listen => 1) or die; print "listening\\n";
       $c = $s->accept; print $c $c->peerhost, " ", $c->sockhost`,
    ));
    await server.waitFor(/listening/);
    const seen = await laptop.host.run(perl(`$c = IO::Socket::IP->new("${to}:80") or die; print <$c>`));
    assert.equal(seen, `::ffff:${from} ::ffff:${to}`);
  });

  await step("an address that no member has is unreachable", async () => {
    assert.match((await laptop.host.try("ping -c 1 -W 10 10.77.250.250")).stdout, /Host Unreachable/);
  });

  await step("the DSCP and ECN arrive, and so does a router's mark on the outer header", async () => {
    assert.equal(await arrivingClass(laptop.host, hub.host, to), EXPEDITED_ECT_0);
    await (await lab.internet()).nft(
      "table ip marks { chain forward { type filter hook forward priority 0; ip ecn ect0 ip ecn set ce; }; }",
    );
    assert.equal(await arrivingClass(laptop.host, hub.host, to), EXPEDITED_ECT_0 | 3);
  });
});

// Between HITs no IP header travels inside ESP, so the class can only have come in the outer one.
for (const [transport, family] of [["udp", 4], ["udp", 6], ["ip", 4], ["ip", 6]] as const) {
  labTest(`ESP over ${transport} in IPv${family} carries the DSCP and ECN`, async (lab) => {
    const { alice, bob } = await lab.pair({ settings: { transport }, families: [family] });
    await until("ECN to be agreed", async () => await arrivingClass(alice.host, bob.host, bob.hit) === EXPEDITED_ECT_0);
  });
}
