import assert from "node:assert/strict";
import { locate, resolveName, resolverStatus } from "../../shared/bus/contract/resolver.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { hipDataOf } from "./rig/dns.ts";
import { newIdentity, resolverAlone, UPSTREAM } from "./rig/dns_stories.ts";
import { dig, dnsOf, resolversOf } from "./rig/resolver.ts";

const [bob, hub] = [newIdentity(), newIdentity()];
const NAME = "bob.example.net";
const listing = (...addresses: string[]) => ({ peers: [{ name: "bob", hit: bob.hit, addresses }] });

Deno.test("a listed peer is located at its addresses and at those of its servers, without DNS", () => {
  const { dns, whereIs } = resolverAlone({
    peers: [
      { name: "bob", hit: bob.hit, addresses: ["192.0.2.7", "[2001:DB8::7]:10501"], via: ["hub"] },
      { name: "hub", hit: hub.hit, addresses: ["203.0.113.1:443"] },
    ],
  });
  assert.deepEqual(whereIs(bob.hit), { addresses: ["192.0.2.7", "2001:db8::7 10501"], servers: ["203.0.113.1 443"] });
  assert.deepEqual(whereIs(newIdentity().hit), { addresses: [], servers: [] });
  assert.deepEqual(dns.asked, []);
});

Deno.test("a written address is given at once while a host name beside it is still being looked up", () => {
  const { net, alice, dns, told } = resolverAlone(listing(`${NAME}:99`, "192.0.2.7"));
  dns.add(NAME, "A", "198.51.100.7").delay = 200;
  alice.bus.send(locate, { peer: bob.hit });
  net.runFor(1);
  assert.partialDeepStrictEqual(told, [{ addresses: [{ address: "192.0.2.7" }], complete: false }]);
  net.runFor(seconds(1));
  assert.deepEqual(told.at(-1)?.addresses, [{ address: "198.51.100.7", port: 99 }, { address: "192.0.2.7" }]);
  assert.ok(told.at(-1)?.complete);
});

Deno.test("a listed peer's host name also gives the servers of its own HIP record, and of no other", () => {
  const { dns, whereIs } = resolverAlone(listing(NAME));
  dns.add(NAME, "HIP", hipDataOf(hub, "other.example.net")).add(NAME, "HIP", hipDataOf(bob, "rvs.example.net"))
    .add("rvs.example.net", "A", "203.0.113.1").add("other.example.net", "A", "203.0.113.2");
  assert.deepEqual(whereIs(bob.hit), { addresses: [], servers: ["203.0.113.1"] });
});

Deno.test("host names are also found in /etc/hosts and under the search domains", () => {
  const { dns, files, whereIs } = resolverAlone(listing("nas.lan", "bob"));
  files.hosts = `# 192.0.2.99 nas.lan\r\n192.0.2.8\tNAS.lan nas # mine\r\n${bob.hit} bob\n`;
  files.resolvConf += "search example.org example.net\n";
  dns.add(NAME, "A", "198.51.100.7");
  assert.deepEqual(whereIs(bob.hit).addresses, ["192.0.2.8", "198.51.100.7"]);
});

Deno.test("a HIT, an LSI, or a link-local or multicast address from DNS is never a locator", () => {
  const { dns, whereIs } = resolverAlone(listing(NAME));
  for (const address of ["198.19.3.4", "224.0.0.1", "0.0.0.0", "198.51.100.7"]) dns.add(NAME, "A", address);
  for (const address of [hub.hit, "fe80::1", "ff02::1"]) dns.add(NAME, "AAAA", address);
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7"]);
});

Deno.test("the last good address is kept while DNS is silent, and dropped when DNS says that it is gone", () => {
  const { net, alice, dns, told, whereIs } = resolverAlone(listing(NAME));
  dns.add(NAME, "A", "198.51.100.7", 5);
  whereIs(bob.hit);
  dns.silent = true;
  net.runFor(seconds(86_400));
  alice.bus.send(locate, { peer: bob.hit });
  net.runFor(150);
  assert.partialDeepStrictEqual(told.at(-1), { addresses: [{ address: "198.51.100.7" }], complete: false });
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7"]);
  dns.remove(NAME, "A").silent = false;
  assert.deepEqual(whereIs(bob.hit).addresses, []);
});

Deno.test("a dead DNS server is not waited out, and is then asked last for a while", () => {
  const { net, alice, dns, files } = resolverAlone();
  files.resolvConf = `nameserver 192.0.2.99\nnameserver ${UPSTREAM}\n`;
  dns.add(NAME, "HIP", hipDataOf(bob));
  const start = net.now;
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  assert.equal(dig(alice, "TXT", NAME).rcode, "NOERROR");
  assert.ok(net.now - start < 350);
});

Deno.test("when DHCP rewrites resolv.conf, the new upstream is asked and the old one's answers are forgotten", () => {
  const { net, dns, files, whereIs } = resolverAlone(listing(NAME));
  dns.add(NAME, "A", "198.51.100.7", 3600);
  dnsOf(net).server("10.0.0.1").add(NAME, "A", "10.0.0.7");
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7"]);
  files.resolvConf = "; by dhclient\nnameserver 10.0.0.1\n";
  assert.deepEqual(whereIs(bob.hit).addresses, ["10.0.0.7"]);
});

Deno.test("when the system's DNS is hipnet itself, hipnet asks the other servers, or those named before", () => {
  const { net, alice, dns, files } = resolverAlone();
  const own = dnsOf(net).server("127.0.0.153");
  dns.add(NAME, "TXT", ["here"]);
  for (const others of [`nameserver ${UPSTREAM}\n`, ""]) {
    files.resolvConf = `nameserver 127.0.0.153\n${others}`;
    assert.equal(dig(alice, "TXT", NAME).data.length, 1);
  }
  alice.restart("resolver");
  assert.throws(() => alice.request(resolveName, { name: NAME }), /names no DNS server but hipnet's own/);
  assert.deepEqual(own.asked, []);
});

Deno.test("behind systemd-resolved's stub, hipnet asks the stub, except about the names that it has claimed", () => {
  const { net, alice, dns, files } = resolverAlone();
  const stub = dnsOf(net).server("127.0.0.53");
  files.resolvConf = "nameserver 127.0.0.53\n";
  files.resolvedUpstream = `nameserver 127.0.0.153\nnameserver 198.19.0.7\nnameserver ${UPSTREAM}\n`;
  files.claimedDomains = "nameserver 198.19.0.7\nsearch .\n";
  dns.add(NAME, "HIP", hipDataOf(bob));
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  assert.deepEqual(stub.asked, []);
  assert.deepEqual(alice.request(resolverStatus, { hits: [] }).upstream, [{ address: UPSTREAM, port: 53 }]);
  files.claimedDomains = "search example.net\n";
  for (const name of ["example.net", "www.example.net", "notexample.net"]) dig(alice, "MX", name);
  files.claimedDomains = "";
  dig(alice, "MX", "mail.example.net");
  assert.deepEqual(stub.asked, ["TXT hip.internal", "MX notexample.net", "MX mail.example.net"]);
});

Deno.test("the resolver says when programs ask a systemd-resolved that does not use hipnet", () => {
  for (const used of [false, true]) {
    const { net, alice, files } = resolverAlone();
    files.resolvConf = "nameserver 127.0.0.53\n";
    const stub = dnsOf(net).server("127.0.0.53");
    if (used) stub.add("hip.internal", "TXT", dig(alice, "TXT", "hip.internal").data[0]);
    assert.equal(alice.request(resolverStatus, { hits: [] }).systemdResolved, used);
    net.runFor(seconds(100));
    assert.equal(alice.logged(/systemd-resolved, which does not use hipnet/).length, used ? 0 : 1);
  }
});

Deno.test("an upstream that forwards back to hipnet makes no loop", () => {
  const { net, alice, dns } = resolverAlone();
  dns.tamper = (_, { bytes }, send) => {
    resolversOf(alice)[0].server.receive(bytes, "udp", (answer) => answer && send(answer));
    return [];
  };
  assert.equal(dig(alice, "A", NAME).rcode, "SERVFAIL");
  net.runFor(seconds(30));
  const asked = dns.asked.length;
  net.runFor(seconds(60));
  assert.equal(dns.asked.length, asked);
  assert.ok(asked < 30, `${asked} queries`);
});

Deno.test("an upstream behind the tunnel that waits for its own answer is passed over, or named as the cause", () => {
  const { alice, dns, files, whereIs } = resolverAlone(listing(NAME));
  dns.add(NAME, "A", "198.51.100.7");
  files.resolvConf = `nameserver ${bob.hit}\n`;
  assert.deepEqual(whereIs(bob.hit).addresses, []);
  assert.match(alice.request(resolveName, { name: "bob" }).problems[0], /reached through hipnet itself/);
  files.resolvConf += `nameserver ${UPSTREAM}\n`;
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7"]);
});

Deno.test("signaling is told, unasked and only once, when a rendezvous server's name gets a new address", () => {
  const { net, alice, dns, told } = resolverAlone();
  dns.add("hub.example.net", "A", "203.0.113.1", 10);
  const peers = [{ name: "hub", hit: hub.hit, addresses: ["hub.example.net"] }];
  alice.configure({ peers, rendezvous: { register_with: ["hub"] } });
  net.runFor(seconds(60));
  dns.remove("hub.example.net", "A").add("hub.example.net", "A", "203.0.113.2", 10);
  net.runFor(seconds(11));
  dns.silent = true;
  net.runFor(seconds(60));
  assert.deepEqual(told.map(({ addresses }) => addresses), [[{ address: "203.0.113.1" }], [{
    address: "203.0.113.2",
  }]]);
  assert.equal(alice.logged(/cannot look a rendezvous server up/).length, 1);
});
