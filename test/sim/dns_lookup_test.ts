import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import dnsPacket from "dns-packet";
import { resolveName } from "../../shared/bus/contract/resolver.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import { rcodes } from "../../shared/dns/message.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { hipData, hipDataOf, wireName } from "./rig/dns.ts";
import { newIdentity, resolverAlone } from "./rig/dns_stories.ts";
import { dig } from "./rig/resolver.ts";

const [bob, carol] = [newIdentity(), newIdentity()];
const NAME = "bob.example.net";

Deno.test("each HIP record of a name keeps its own servers, in their order", () => {
  const { alice, dns, whereIs } = resolverAlone();
  dns.add(NAME, "HIP", hipDataOf(bob, "two.example.net", "one.example.net"))
    .add(NAME, "HIP", hipDataOf(carol, "three.example.net")).add(NAME, "A", "198.51.100.7")
    .add("one.example.net", "A", "203.0.113.1").add("three.example.net", "A", "203.0.113.3")
    .add("two.example.net", "A", "203.0.113.2").add("two.example.net", "AAAA", "2001:db8::2");
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit, carol.hit]);
  assert.deepEqual(whereIs(bob.hit), {
    addresses: ["198.51.100.7"],
    servers: ["203.0.113.2", "2001:db8::2", "203.0.113.1"],
  });
  assert.deepEqual(whereIs(carol.hit).servers, ["203.0.113.3"]);
});

Deno.test("a host that names itself as its server is reached at its own addresses", () => {
  const { alice, dns, whereIs } = resolverAlone();
  dns.add(NAME, "HIP", hipDataOf(bob, NAME)).add(NAME, "A", "198.51.100.7");
  dig(alice, "A", NAME);
  assert.deepEqual(whereIs(bob.hit), { addresses: ["198.51.100.7"], servers: [] });
});

Deno.test("a record that claims another's HIT gives the HIT of its own key", () => {
  const { alice, dns } = resolverAlone();
  const forged = Buffer.concat([hipDataOf(carol).subarray(0, 20), hipDataOf(bob).subarray(20)]);
  dns.add(NAME, "HIP", forged);
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  const [host] = alice.request(resolveName, { name: NAME }).hosts;
  assert.equal(host.claimed, forged.subarray(4, 20).toString("hex").toUpperCase());
});

Deno.test("a record with a HIPv1 HIT gives that HIT only where HIPv1 is enabled", () => {
  const key = generateHostKey("rsa");
  const { alice, dns } = resolverAlone();
  dns.add(NAME, "HIP", hipDataOf(key.identity(1)));
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [key.identity(2).hit]);
  alice.configure({ hipv1: { enabled: true } });
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [key.identity(1).hit]);
});

Deno.test("a record is kept for its TTL, counts down, and is then asked for again", () => {
  const { net, alice, dns } = resolverAlone();
  dns.add(NAME, "HIP", hipDataOf(bob), 30);
  dig(alice, "AAAA", NAME);
  dns.remove(NAME, "HIP").add(NAME, "HIP", hipDataOf(carol));
  net.runFor(seconds(20));
  assert.partialDeepStrictEqual(dig(alice, "AAAA", NAME).answers, [{ data: bob.hit, ttl: 10 }]);
  assert.deepEqual(dns.asked.filter((query) => query.startsWith("HIP")), [`HIP ${NAME}`]);
  net.runFor(seconds(11));
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [carol.hit]);
});

Deno.test("a name that does not exist is denied, and one without an identity has its addresses", () => {
  const { alice, dns } = resolverAlone();
  dns.add("plain.example.net", "A", "198.51.100.9");
  for (const type of ["A", "AAAA"]) {
    assert.partialDeepStrictEqual(dig(alice, type, "gone.example.net"), {
      rcode: "NXDOMAIN",
      authorities: [{ type: "SOA" }],
    });
  }
  assert.throws(() => alice.request(resolveName, { name: "gone.example.net" }), /NXDOMAIN/);
  assert.deepEqual(dns.asked.filter((query) => query.startsWith("HIP")), ["HIP gone.example.net"]);
  assert.partialDeepStrictEqual(alice.request(resolveName, { name: "plain.example.net" }), {
    hosts: [],
    addresses: [{ address: "198.51.100.9" }],
  });
});

Deno.test("NXDOMAIN for the types that a server lacks does not cost a name its other records", () => {
  const { alice, dns } = resolverAlone();
  dns.add("both.example.net", "A", "198.51.100.9").add("both.example.net", "AAAA", "2001:db8::9")
    .add("old.example.net", "A", "198.51.100.10").add(NAME, "AAAA", bob.hit);
  dns.tamper = (answer) => {
    const whole = dnsPacket.decode(answer);
    return whole.answers!.length > 0 ? [answer] : [dnsPacket.encode({ ...whole, flags: rcodes.NXDOMAIN })];
  };
  assert.deepEqual(dig(alice, "A", "both.example.net").data, ["198.51.100.9"]);
  assert.deepEqual(dig(alice, "AAAA", "both.example.net").data, ["2001:db8::9"]);
  assert.deepEqual(dig(alice, "A", "old.example.net").data, ["198.51.100.10"]);
  assert.partialDeepStrictEqual(alice.request(resolveName, { name: "old.example.net" }), {
    addresses: [{ address: "198.51.100.10" }],
  });
  assert.partialDeepStrictEqual(alice.request(resolveName, { name: NAME }), { hosts: [{ hit: bob.hit }] });
});

Deno.test("CNAMEs are followed, also where the server leaves that to the asker, and the least TTL holds", () => {
  const { alice, dns, whereIs } = resolverAlone();
  dns.add("www.example.org", "CNAME", "mid.example.net", 7).add("mid.example.net", "CNAME", NAME)
    .add(NAME, "HIP", hipDataOf(bob)).add(NAME, "A", "198.51.100.7");
  dns.tamper = (answer, { name }) => {
    const whole = dnsPacket.decode(answer);
    if (name === "www.example.org") {
      return [dnsPacket.encode({ ...whole, answers: [whole.answers![0]], authorities: [] })];
    }
  };
  assert.partialDeepStrictEqual(dig(alice, "AAAA", "www.example.org").answers, [{ data: bob.hit, ttl: 7 }]);
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7"]);
});

Deno.test("CNAMEs that loop are counted and reported", () => {
  const { alice, dns } = resolverAlone();
  dns.add("a.example.net", "CNAME", "b.example.net").add("b.example.net", "CNAME", "a.example.net");
  assert.throws(() => alice.request(resolveName, { name: "a.example.net" }), /CNAME records of a.example.net loop/);
  assert.equal(alice.drops("dns-cname-loop"), 1);
});

Deno.test("queries offer EDNS, go to TCP when truncated, and drop EDNS for a server without it", () => {
  const { alice, dns } = resolverAlone();
  const servers = Array.from({ length: 30 }, (_, i) => `a-server-with-a-rather-long-name-${i}.example.net`);
  dns.add(NAME, "HIP", hipDataOf(bob, ...servers)).add("old.example.net", "HIP", hipDataOf(carol));
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  assert.deepEqual(dns.queries.map(({ protocol }) => protocol), ["udp", "tcp"]);
  assert.partialDeepStrictEqual(dns.queries[0].packet.additionals, [{ type: "OPT", udpPayloadSize: 1232 }]);
  assert.equal(alice.drops("dns-truncated"), 1);

  dns.tamper = (_, { packet: { id, additionals } }) =>
    additionals?.length ? [dnsPacket.encode({ id, type: "response", flags: 1 })] : undefined;
  assert.deepEqual(dig(alice, "AAAA", "old.example.net").data, [carol.hit]);
});

Deno.test("require_dnssec refuses an identity without the AD bit, and never gives the plain address instead", () => {
  const { net, alice, dns } = resolverAlone({ dns: { require_dnssec: true } });
  dns.add(NAME, "HIP", hipDataOf(bob), 5).add(NAME, "A", "198.51.100.7").add("plain.example.net", "A", "198.51.100.9");
  assert.equal(dig(alice, "A", NAME).rcode, "SERVFAIL");
  assert.throws(() => alice.request(resolveName, { name: NAME }), /not validated by DNSSEC/);
  assert.deepEqual(dig(alice, "A", "plain.example.net").data, ["198.51.100.9"]);
  assert.ok(dns.queries[0].packet.flag_ad);
  dns.validates = true;
  net.runFor(seconds(6));
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
});

Deno.test("a HIT among the AAAA records is the identity, and the others are its addresses", () => {
  const { alice, dns, whereIs } = resolverAlone();
  dns.add(NAME, "AAAA", "2001:db8::7").add(NAME, "AAAA", bob.hit).add(NAME, "A", "198.51.100.7");
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  assert.match(String(dig(alice, "A", NAME).data), /^198\.19\.\d+\.\d+$/);
  assert.deepEqual(whereIs(bob.hit).addresses, ["198.51.100.7", "2001:db8::7"]);
});

Deno.test("the draft's HIPHI and HIPRVS records are read only under configured type codes", () => {
  const identity = generateHostKey("rsa").identity(2);
  const { alice, dns, whereIs } = resolverAlone();
  dns.add(NAME, "UNKNOWN_65280", Buffer.concat([Buffer.of(1, 2), Buffer.alloc(16, 0x42), identity.bytes]))
    .add(NAME, "UNKNOWN_65281", Buffer.concat([Buffer.of(30, 3), wireName("rvs.example.net")]))
    .add(NAME, "UNKNOWN_65281", Buffer.of(10, 1, 203, 0, 113, 1))
    .add(NAME, "UNKNOWN_65281", Buffer.of(5, 1, 203, 0))
    .add(NAME, "UNKNOWN_65281", Buffer.from("140220010db8000000000000000000000002", "hex"))
    .add("rvs.example.net", "A", "203.0.113.3");
  assert.deepEqual(dig(alice, "AAAA", NAME).data, []);
  assert.ok(!dns.asked.some((query) => query.startsWith("UNKNOWN")));
  alice.configure({ dns: { hiphi_type: 65280, hiprvs_type: 65281 } });
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [identity.hit]);
  assert.deepEqual(whereIs(identity.hit).servers, ["203.0.113.1", "2001:db8::2", "203.0.113.3"]);
});

Deno.test("bad records are counted, and do not hide a good one", () => {
  const { alice, dns } = resolverAlone();
  const good = hipDataOf(carol);
  const bad = [
    Buffer.of(16),
    good.subarray(0, -1),
    Buffer.concat([good, Buffer.of(0xc0, 12)]),
    Buffer.concat([good, Buffer.from("\x03rvs")]),
    Buffer.concat([good.subarray(0, -1), Buffer.of(good.at(-1)! ^ 1)]),
    hipData(99, "00".repeat(16), "AAAA"),
    hipData(2, "00".repeat(16), ""),
  ];
  for (const data of [...bad, hipDataOf(bob)]) dns.add(NAME, "HIP", data);
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  assert.equal(alice.drops("dns-bad-record"), bad.length);
});

const edited = (change: (bytes: Buffer) => void) => (answer: Buffer) => {
  change(answer);
  return answer;
};
const ANSWERS_START = 12 + wireName(NAME).length + 4;

const forgeries: [what: string, reason: string, forge: (answer: Buffer) => Buffer][] = [
  ["is cut short", "dns-malformed", (answer) => answer.subarray(0, ANSWERS_START + 40)],
  ["is empty", "dns-malformed", () => Buffer.alloc(0)],
  [
    "has a name that points at itself",
    "dns-malformed",
    edited((b) => b.writeUInt16BE(0xc000 | ANSWERS_START, ANSWERS_START)),
  ],
  ["counts more records than it has", "dns-malformed", edited((b) => b.writeUInt16BE(0xffff, 6))],
  ["has another ID", "dns-mismatched", edited((b) => b[0] ^= 1)],
  ["is about another name", "dns-mismatched", edited((b) => b[13] ^= 1)],
  ["is about another type", "dns-mismatched", edited((b) => b[ANSWERS_START - 3] ^= 1)],
  ["is a query", "dns-mismatched", edited((b) => b[2] &= 0x7f)],
  ["is larger than was offered", "dns-oversized", (answer) => Buffer.concat([answer, Buffer.alloc(1300)])],
];

for (const [what, reason, forge] of forgeries) {
  Deno.test(`an answer that ${what} is counted and ignored, and the true one is used`, () => {
    const { alice, dns } = resolverAlone();
    dns.add(NAME, "HIP", hipDataOf(bob));
    dns.tamper = (answer, { protocol }) => {
      const lie = Buffer.from(answer);
      lie.set(hipDataOf(carol), answer.indexOf(hipDataOf(bob)));
      return protocol === "udp" ? [forge(lie), answer] : [answer];
    };
    assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
    assert.equal(alice.drops(reason), 1);
  });
}

Deno.test("a record of another name within an answer is not believed", () => {
  const { alice, dns } = resolverAlone();
  dns.add(NAME, "HIP", hipDataOf(bob));
  dns.tamper = (answer) => {
    const whole = dnsPacket.decode(answer);
    whole.answers!.unshift({ type: "HIP", name: "other.example.net", ttl: 60, data: hipDataOf(carol) });
    return [dnsPacket.encode(whole)];
  };
  assert.deepEqual(dig(alice, "AAAA", NAME).data, [bob.hit]);
  assert.equal(alice.drops("dns-unrelated-record"), 1);
});
