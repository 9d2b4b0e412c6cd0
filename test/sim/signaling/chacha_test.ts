import assert from "node:assert/strict";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { CHACHA20_POLY1305 as CHACHA, type ChachaSpeed } from "../../../shared/registry/esp_suites.ts";
import { ESP_TRANSFORM } from "../../../shared/wire/parameters/base.ts";
import { ESP_SUITE_LIST } from "../../../shared/wire/parameters/extensions.ts";
import { ScriptedPeer } from "../conformance/scripted_peer.ts";
import { parse } from "../rig/forger.ts";
import { connect, twoHosts } from "../rig/stories.ts";
import { assertRefused, assertTalk, sessionOf } from "./stories.ts";

type End = [speed: ChachaSpeed, crypto?: object];

function hosts(...ends: [End, End]) {
  const [alice, bob] = ends.map(([, crypto = {}]) => ({ settings: { crypto } }));
  const story = twoHosts({ alice, bob });
  [story.alice, story.bob].forEach((node, n) => {
    node.host.chachaSpeed = ends[n][0];
    node.restart();
  });
  story.net.runFor(10);
  return story;
}

function suiteOf(initiator: End, responder: End): number {
  const { alice, bob } = connect(hosts(initiator, responder));
  assert.equal(sessionOf(alice, bob).espSuite, sessionOf(bob, alice).espSuite);
  return sessionOf(alice, bob).espSuite;
}

const bothWays = (one: End, other: End) => [suiteOf(one, other), suiteOf(other, one)];

Deno.test("ChaCha20-Poly1305 is chosen when either host lacks AES instructions, and AES-GCM otherwise", () => {
  assert.deepEqual(bothWays(["fastest"], ["usable"]), [CHACHA, CHACHA]);
  assert.deepEqual(bothWays(["fastest"], ["usable", { post_quantum: "off" }]), [CHACHA, CHACHA]);
  assert.equal(suiteOf(["usable"], ["usable"]), 13);
  assert.deepEqual(bothWays(["fastest"], ["slow"]), [13, 13]);
});

Deno.test("a file that lists its ESP suites gets no other, unless it asks for ChaCha20-Poly1305 too", () => {
  assert.deepEqual(bothWays(["fastest", { esp_suites: [13, 9, 8] }], ["fastest"]), [13, 13]);
  assert.deepEqual(bothWays(["fastest", { chacha20_poly1305: false }], ["fastest"]), [13, 13]);
  assert.deepEqual(bothWays(["usable", { esp_suites: [9], chacha20_poly1305: true }], ["fastest"]), [CHACHA, CHACHA]);
  const only = { esp_suites: ["chacha20-poly1305"] };
  assert.deepEqual(bothWays(["usable", only], ["usable"]), [CHACHA, CHACHA]);
  const { alice, bob } = hosts(["usable", { esp_suites: [13] }], ["usable", only]);
  assertRefused(alice, bob, /offers only chacha20-poly1305/);
});

Deno.test("ESP_TRANSFORM never holds a number of hipnet's own, and rekeys keep the suite", () => {
  const story = hosts(["usable"], ["fastest"]);
  const sent = story.net.record({ where: ({ kind }) => kind === "R1" || kind === "I2" });
  connect(story);
  const lists = sent.map(parse).map((packet) => [packet.get(ESP_TRANSFORM), packet.get(ESP_SUITE_LIST)]);
  assert.deepEqual(lists, [[[13, 9, 8], [CHACHA, 13, 9, 8]], [[], [CHACHA]]]);
  for (const dh of [false, true]) story.alice.request(rekey, { peer: story.bob.hit, dh });
  assertTalk(story);
});

Deno.test("a host without AES instructions speaks AES with a plain RFC 7402 host", () => {
  for (const role of ["initiate", "respond"] as const) {
    const peer = new ScriptedPeer();
    peer.node.host.chachaSpeed = "fastest";
    peer.node.restart();
    peer.net.runFor(10);
    peer[role]();
    assert.ok(peer.pings());
  }
});
