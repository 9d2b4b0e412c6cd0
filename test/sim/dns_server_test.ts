import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import dnsPacket, { type Answer } from "dns-packet";
import { resolverStatus, setLsis } from "../../shared/bus/contract/resolver.ts";
import { identities } from "../../shared/bus/contract/signaling.ts";
import { ipToBytes } from "../../shared/net/ip.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { hipDataOf } from "./rig/dns.ts";
import { newIdentity, resolverAlone } from "./rig/dns_stories.ts";
import { dig, resolversOf } from "./rig/resolver.ts";

const [bob, carol] = [newIdentity(), newIdentity()];
const NAME = "bob.example.net";

const reverse6 = (hit: typeof bob.hit) =>
  [...Buffer.from(ipToBytes(hit)).toString("hex")].reverse().join(".") + ".ip6.arpa";
const reverse4 = (lsi: unknown) => String(lsi).split(".").reverse().join(".") + ".in-addr.arpa";
const edns = (
  udpPayloadSize: number,
  ednsVersion = 0,
) => [{ type: "OPT", name: ".", udpPayloadSize, ednsVersion } as Answer];

Deno.test("a name with a HIP record gives its HIT and an LSI that the forwarder knows, and both lead back to it", () => {
  const { alice, dns } = resolverAlone();
  const given = alice.bus.record(setLsis);
  dns.add(NAME, "HIP", hipDataOf(bob)).add(NAME, "A", "198.51.100.7").add(NAME, "UNKNOWN_65", Buffer.of(0, 1, 0));
  const [lsi] = dig(alice, "A", NAME).data;
  assert.deepEqual(given.at(-1), { lsis: [{ hit: bob.hit, lsi }] });
  assert.deepEqual(dig(alice, "AAAA", "BOB.Example.NET").data, [bob.hit]);
  assert.deepEqual(dig(alice, "UNKNOWN_65", NAME).data, []);
  assert.deepEqual(dig(alice, "PTR", reverse4(lsi)).data, [NAME]);
  assert.deepEqual(dig(alice, "PTR", reverse6(bob.hit)).data, [NAME]);
});

Deno.test("listed peers answer under hip.internal, and no such question leaves the host", () => {
  const { alice, dns } = resolverAlone({ peers: [{ name: "Bob", hit: bob.hit }] });
  const [{ lsi }] = alice.request(resolverStatus, { hits: [bob.hit, carol.hit] }).lsis;
  assert.deepEqual(dig(alice, "AAAA", "bob.hip.internal").data, [bob.hit]);
  assert.deepEqual(dig(alice, "A", "bob.HIP.internal").data, [lsi]);
  assert.partialDeepStrictEqual(dig(alice, "MX", "bob.hip.internal"), { rcode: "NOERROR", data: [] });
  assert.deepEqual(dig(alice, "PTR", reverse4(lsi)).data, ["Bob.hip.internal"]);
  assert.equal(dig(alice, "A", "carol.hip.internal").rcode, "NXDOMAIN");
  assert.equal(dig(alice, "PTR", reverse6(carol.hit)).rcode, "NXDOMAIN");
  alice.configure({ peers: [] });
  assert.equal(dig(alice, "AAAA", "bob.hip.internal").rcode, "NXDOMAIN");
  assert.deepEqual(dns.asked, []);
});

Deno.test("other names get the upstream's answer byte for byte", () => {
  const { net, alice, dns } = resolverAlone();
  dns.add("www.example.org", "CNAME", "web.example.org").add("web.example.org", "A", "198.51.100.9")
    .add("web.example.org", "TXT", ["a\0b"]).add("9.100.51.198.in-addr.arpa", "PTR", "web.example.org");
  const questions = [["A", "wWw.example.org"], ["AAAA", "web.example.org"], ["TXT", "web.example.org"], [
    "MX",
    "no.example.org",
  ], ["PTR", "9.100.51.198.in-addr.arpa"]] as const;
  for (const [type, name] of questions) {
    const query = dnsPacket.encode({ id: 77, flags: dnsPacket.RECURSION_DESIRED, questions: [{ type, name }] });
    const answers: unknown[] = [];
    dns.serve(query, "udp", (answer) => answers.push(answer));
    resolversOf(alice)[0].server.receive(query, "udp", (answer) => answers.push(answer));
    net.runUntil(() => answers.length === 2);
    assert.deepEqual(answers[1], answers[0], `${type} ${name}`);
  }
});

Deno.test("an answer too large for the asker is truncated on UDP, and whole on TCP", () => {
  const { alice, dns } = resolverAlone();
  for (let i = 0; i < 4; i++) dns.add("big.example.org", "TXT", [String(i).repeat(200)]);
  assert.partialDeepStrictEqual(dig(alice, "TXT", "big.example.org"), { flag_tc: true, data: [] });
  assert.equal(dig(alice, "TXT", "big.example.org", { protocol: "tcp" }).data.length, 4);
  assert.equal(dig(alice, "TXT", "big.example.org", { additionals: edns(4096) }).data.length, 4);
});

Deno.test("a name still resolves where the upstream drops or fails queries for HIP records", () => {
  const { alice, dns } = resolverAlone();
  dns.add("a.example.org", "A", "198.51.100.9").add("b.example.org", "A", "198.51.100.10");
  dns.tamper = (answer, { type, name }) => {
    if (type === "HIP") return name.startsWith("a") ? [] : [answer.fill(2, 3, 4)];
  };
  assert.deepEqual(dig(alice, "A", "a.example.org").data, ["198.51.100.9"]);
  assert.deepEqual(dig(alice, "A", "b.example.org").data, ["198.51.100.10"]);
});

Deno.test("a name without a dot resolves where the upstream denies it for other types, as Docker's does", () => {
  const { alice, dns } = resolverAlone();
  dns.add("database", "A", "172.18.0.2");
  dns.tamper = (answer, { type }) => type === "HIP" ? [answer.fill(3, 3, 4)] : undefined;
  assert.deepEqual(dig(alice, "A", "database").data, ["172.18.0.2"]);
});

Deno.test("more listed peers than there are LSIs leave room for the host's own", () => {
  const peers = Array.from({ length: 9 }, (_, i) => ({ name: `peer${i}`, hit: `2001:22::${i + 1}` }));
  const { net, alice } = resolverAlone({ peers, lsi_prefix: "10.0.0.0/29" });
  alice.bus.send(identities, { identities: [{ name: "default", hit: alice.hit, anonymous: false }] });
  net.runFor(1);
  assert.equal(alice.request(resolverStatus, { hits: [alice.hit] }).lsis.length, 1);
});

Deno.test("a name that had an identity does not fall to its plain address when that query fails", () => {
  const { net, alice, dns } = resolverAlone();
  dns.add(NAME, "HIP", hipDataOf(bob), 1).add(NAME, "A", "198.51.100.7");
  dig(alice, "A", NAME);
  net.runFor(seconds(2));
  dns.tamper = (_, { type }) => type === "HIP" ? [] : undefined;
  assert.equal(dig(alice, "A", NAME).rcode, "SERVFAIL");
});

Deno.test("queries that cannot be served get the fitting error, and answers get none", () => {
  const { alice } = resolverAlone();
  assert.equal(dig(alice, "A", NAME, { questions: [] }).rcode, "FORMERR");
  assert.equal(dig(alice, "SOA", NAME, { flags: 5 << 11 }).rcode, "NOTIMP");
  assert.equal(dig(alice, "AXFR", NAME).rcode, "REFUSED");
  assert.partialDeepStrictEqual(dig(alice, "A", NAME, { additionals: edns(512, 1) }).additionals, [{
    extendedRcode: 1,
  }]);
  const answers: unknown[] = [];
  for (const bytes of [Buffer.of(1), dnsPacket.encode({ type: "response", questions: [{ type: "A", name: NAME }] })]) {
    resolversOf(alice)[0].server.receive(bytes, "udp", (answer) => answers.push(answer));
  }
  assert.deepEqual(answers, [undefined, undefined]);
  assert.equal(alice.drops("dns-bad-query"), 3);
});

Deno.test("a flood of queries to a silent upstream is bounded, and listed peers still answer", () => {
  const { net, alice, dns } = resolverAlone({ peers: [{ name: "bob", hit: bob.hit }] });
  dns.silent = true;
  let answered = 0;
  for (let i = 0; i < 1000; i++) {
    const query = dnsPacket.encode({ questions: [{ type: "TXT", name: `n${i}.example.org` }] });
    resolversOf(alice)[0].server.receive(query, "udp", () => answered++);
  }
  assert.equal(alice.drops("dns-too-many-queries"), 1000 - 512);
  assert.deepEqual(dig(alice, "AAAA", "bob.hip.internal").data, [bob.hit]);
  net.runFor(seconds(5));
  assert.equal(answered, 1000);
});

Deno.test("what one replica has learnt, another and a restarted one know too", () => {
  const { alice, dns, whereIs } = resolverAlone();
  alice.start("resolver");
  dns.add(NAME, "HIP", hipDataOf(bob)).add(NAME, "A", "198.51.100.7");
  const [lsi] = dig(alice, "A", NAME).data;
  assert.deepEqual(dig(alice, "PTR", reverse4(lsi), { replica: 1 }).data, [NAME]);
  const given = alice.bus.record(setLsis);
  alice.restart("resolver");
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7"]);
  assert.deepEqual(given.at(-1), { lsis: [{ hit: bob.hit, lsi }] });
});
