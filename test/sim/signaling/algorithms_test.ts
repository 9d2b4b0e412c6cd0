import assert from "node:assert/strict";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { keyTypes } from "../../../shared/crypto/identity.ts";
import { DIFFIE_HELLMAN, HIP_CIPHER, HIP_TRANSFORM } from "../../../shared/wire/parameters/base.ts";
import { parse, replacing } from "../rig/forger.ts";
import { twoHosts } from "../rig/stories.ts";
import { alike, assertRefused, assertTalk, hipv1Hosts, keyOf, sessionOf } from "./stories.ts";

keyTypes.forEach((type, n) => {
  const other = keyTypes[(n + 1) % keyTypes.length];
  Deno.test(`an initiator with ${type} and a responder with ${other} carry traffic`, () => {
    assertTalk(twoHosts({ alice: { key: keyOf("alice", type) }, bob: { key: keyOf("bob", other) } }));
  });
});

Deno.test("every HIPv2 group carries traffic, also after a rekey", () => {
  for (const group of [3, 4, 7, 8, 9, 10, 11]) {
    const story = alike({ crypto: { dh_groups: [group] } });
    assertTalk(story);
    story.alice.request(rekey, { peer: story.bob.hit, dh: true });
    assertTalk(story);
    assert.equal(sessionOf(story.bob, story.alice).dhGroup, group);
  }
});

Deno.test("every HIP cipher carries traffic", () => {
  for (const cipher of [1, 2, 4]) {
    const story = alike({ crypto: { hip_ciphers: [cipher] } });
    const i2s = story.net.record({ kind: "I2" });
    assertTalk(story);
    assert.deepEqual(parse(i2s[0]).require(HIP_CIPHER), [cipher]);
  }
});

Deno.test("every HIPv2 ESP suite carries traffic", () => {
  for (const suite of [1, 7, 8, 9, 10, 11, 12, 13, 14, 15]) {
    const story = alike({ crypto: { esp_suites: [suite] } });
    assertTalk(story);
    assert.equal(sessionOf(story.bob, story.alice).espSuite, suite);
  }
});

Deno.test("weak and authentication-only algorithms are refused unless they are listed", () => {
  const offers = [{ dh_groups: [3, 10] }, { hip_ciphers: [1] }, { esp_suites: [1, 7, 14, 15] }];
  for (const crypto of offers) {
    const { alice, bob } = twoHosts({ bob: { settings: { crypto } } });
    assertRefused(alice, bob, /offers only/);
  }
});

Deno.test('a weak key gets in by its HIT, but not by "any"', () => {
  for (const type of ["dsa", "ecdsa-low"] as const) {
    const story = twoHosts({ alice: { key: keyOf("alice", type) } });
    const { alice, bob } = story;
    bob.configure({ peers: [], access: { allow: ["any"] } });
    assertRefused(alice, bob, type === "dsa" ? /BLOCKED_BY_POLICY/ : /does not accept ECDSA_LOW/);
    bob.configure({ access: { allow: [alice.hit] } });
    story.net.runFor(1000);
    assertTalk(story);
  }
});

Deno.test("HIPv1 carries traffic with RSA and DSA, and rekeys", () => {
  for (const type of ["rsa", "dsa"] as const) {
    const story = hipv1Hosts({}, type);
    const sent = story.net.record({ kind: "I2" });
    assertTalk(story);
    assert.equal(parse(sent[0]).version, 1);
    for (const dh of [false, true]) story.bob.request(rekey, { peer: story.alice.hit, dh });
    assertTalk(story);
  }
});

Deno.test("every HIPv1 group and transform carries traffic", () => {
  for (const [group, transform] of [[3, 1], [4, 2], [5, 5], [6, 1]]) {
    const story = hipv1Hosts({ hipv1: { dh_groups: [group], transforms: [transform], esp_suites: [transform] } });
    const i2s = story.net.record({ kind: "I2" });
    assertTalk(story);
    const { dhGroup, espSuite } = sessionOf(story.bob, story.alice);
    assert.deepEqual([dhGroup, espSuite, ...parse(i2s[0]).require(HIP_TRANSFORM)], [group, transform, transform]);
  }
});

Deno.test("a HIPv1 R1 offers two groups, and the initiator takes the one that it has", () => {
  const story = hipv1Hosts();
  story.bob.configure({ hipv1: { enabled: true, dh_groups: [4, 3] } });
  const r1s = story.net.record({ kind: "R1" });
  assertTalk(story);
  assert.deepEqual(parse(r1s[0]).require(DIFFIE_HELLMAN).map(({ group }) => group), [4, 3]);
  assert.equal(sessionOf(story.bob, story.alice).dhGroup, 3);
});

Deno.test("HIPv1's groups 1 and 2 and its MD5 and Blowfish transforms are refused by name", () => {
  const value = new Uint8Array(48).fill(7);
  const cases = [
    [DIFFIE_HELLMAN.of([{ group: 1, value }, { group: 2, value }]), /modp384 \(1\), modp768 \(2\)/],
    [HIP_TRANSFORM.of([3, 4, 6]), /3des-cbc-md5 \(3\), blowfish-cbc-sha1 \(4\), null-md5 \(6\)/],
  ] as const;
  for (const [offer, names] of cases) {
    const { alice, bob, forger } = hipv1Hosts();
    forger.rewrite({ kind: "R1", from: bob }, replacing(offer, offer));
    assertRefused(alice, bob, names);
  }
});

Deno.test("HIPv1 is off by default", () => {
  const { alice, bob } = hipv1Hosts();
  bob.configure({ hipv1: {} });
  assertRefused(alice, bob, /does not answer/);
});

Deno.test("a dialect works where both ends speak it, and is never guessed", () => {
  for (const dialect of ["openhip", "cutehip"] as const) {
    const rsa = { alice: { key: keyOf("alice", "rsa") }, bob: { key: keyOf("bob", "rsa") } };
    const story = dialect === "openhip" ? hipv1Hosts() : alike({}, rsa);
    const { alice, bob, net } = story;
    alice.addPeer(bob, { dialect });
    alice.send(bob, "unreadable");
    net.runFor(6000);
    assert.deepEqual(bob.received, []);
    bob.addPeer(alice, { dialect });
    for (const node of [alice, bob]) node.restart();
    net.runFor(10);
    assertTalk(story);
    alice.request(rekey, { peer: bob.hit, dh: false });
    assertTalk(story);
  }
});
