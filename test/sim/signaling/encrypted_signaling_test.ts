import assert from "node:assert/strict";
import { close, rekey } from "../../../shared/bus/contract/signaling.ts";
import { type SignalingMode, signalingModeNames } from "../../../shared/registry/signaling_modes.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import { hipPacketOf } from "../rig/datagram.ts";
import { parse, replacing } from "../rig/forger.ts";
import type { Network } from "../rig/network.ts";
import { connect, connectedViaRvs, Stream, type TwoHosts } from "../rig/stories.ts";
import { tcpOf } from "../rig/tcp.ts";
import { alike, assertRefused, assertTalk, byHitOrder, hipv1Hosts, sessionOf } from "./stories.ts";

const inTheClear = (net: Network) => net.record({ where: (datagram) => !!hipPacketOf(datagram) });
const modesOf = ({ alice, bob }: TwoHosts) =>
  [sessionOf(alice, bob), sessionOf(bob, alice)].map((s) => s.signalingMode);
const encrypted = ["esp", "esp-tcp"] as const;

/** To the other host, one that passes over the parameter and never sends it cannot be told from one without RFC 6261. */
function makeUnaware({ alice, bob, forger }: ReturnType<typeof alike>) {
  for (const from of [alice, bob]) forger.rewrite({ from }, replacing(HIP_TRANSPORT_MODE));
}

for (const version of [2, 1]) {
  for (const mode of signalingModeNames) {
    for (const kind of ["willing", "unwilling", "unaware"] as const) {
      Deno.test(`HIPv${version}: a host that wants ${mode} meets a peer that is ${kind}`, () => {
        const others = signalingModeNames.filter((each) => each !== mode);
        const theirs: SignalingMode[] = { willing: [mode], unwilling: others, unaware: ["default" as const] }[kind];
        for (const required of mode === "default" ? [true] : [true, false]) {
          for (const calls of [true, false]) {
            const story = version === 1 ? hipv1Hosts() : alike();
            const { net, alice, bob } = story;
            alice.configure({ signaling_modes: required ? [mode] : [mode, "default"] });
            bob.configure({ signaling_modes: theirs });
            if (kind === "unaware") makeUnaware(story);
            const [from, to] = calls ? [alice, bob] : [bob, alice];
            const expected = theirs.includes(mode) ? mode : required ? undefined : "default";
            if (expected) {
              connect({ net, alice: from, bob: to });
              assert.deepEqual(modesOf(story), [expected, expected]);
              assert.equal(from.request(close, { peer: to.hit }).acknowledged, true);
            } else {
              assertRefused(from, to, /NO_VALID_HIP_TRANSPORT_MODE/);
              assert.ok(to.logged(/NO_VALID_HIP_TRANSPORT_MODE.*signaling_modes/).length > 0);
            }
          }
        }
      });
    }
  }
}

for (const mode of encrypted) {
  Deno.test(`${mode}: after R2 a move, keepalives and CLOSE show nothing in the clear, over UDP and plain IP`, () => {
    for (const transport of ["udp", "ip"] as const) {
      const story = alike({ signaling_modes: [mode], transport });
      const { net, alice, bob } = story;
      const clear = inTheClear(net);
      connect(story);
      const stream = new Stream(bob, alice, { every: 2 });
      alice.moveTo("192.0.2.9");
      net.runFor(300);
      stream.stop();
      assert.ok(stream.longestGap < 50, `${stream.longestGap} ms`);
      net.runFor(minutes(1));
      assert.equal(bob.request(close, { peer: alice.hit }).acknowledged, true);
      net.runFor(seconds(10));
      assert.deepEqual(clear.map(({ kind }) => kind), ["I1", "R1", "piece", "I2", "piece", "R2"]);
    }
  });

  Deno.test(`${mode}: a rekey travels outside the SA that it changes`, () => {
    const story = connect(alike({ signaling_modes: [mode] }));
    const clear = inTheClear(story.net);
    story.alice.request(rekey, { peer: story.bob.hit, dh: true });
    assertTalk(story);
    assert.deepEqual(clear.map(({ kind }) => kind), ["piece", "UPDATE", "piece", "UPDATE", "UPDATE"]);
  });

  Deno.test(`${mode}: a multihomed host fails over without showing a locator`, () => {
    const story = alike({ signaling_modes: [mode] });
    const { net, alice, bob } = story;
    alice.host.addInterface("eth1", ["203.0.113.7"]);
    const clear = inTheClear(net);
    connect(story);
    const stream = new Stream(bob, alice);
    alice.eth0.silent = true;
    net.runFor(seconds(2));
    assert.ok(stream.longestGap < seconds(1), `${stream.longestGap} ms`);
    assert.ok(!clear.some((sent) => parse(sent).has(LOCATOR_SET)));
  });

  Deno.test(`${mode}: both hosts move at once, and find each other through the server`, () => {
    const settings = { signaling_modes: [mode, "default" as const] };
    const story = connectedViaRvs({ alice: { settings }, bob: { settings } });
    const { net, alice, bob } = story;
    const clear = inTheClear(net);
    alice.moveTo("192.0.2.9");
    bob.moveTo("198.51.100.9");
    net.runFor(seconds(1));
    assertTalk(story, 20);
    const between = clear.map(parse).filter(({ sender, receiver }) => sender === alice.hit && receiver === bob.hit);
    assert.ok(between.some((packet) => packet.has(HIP_TRANSPORT_MODE)));
    assert.ok(!between.some((packet) => packet.has(LOCATOR_SET)));
    assert.deepEqual(modesOf(story), [mode, mode]);
  });

  Deno.test(`${mode}: a host that has lost its SAs is reached again`, () => {
    const story = connect(alike({ signaling_modes: [mode] }));
    const stream = new Stream(story.alice, story.bob, { every: 50 });
    story.bob.restart();
    story.net.runFor(seconds(4));
    assert.ok(stream.longestGap < seconds(3));
    assert.deepEqual(modesOf(story), [mode, mode]);
  });
}

Deno.test("a peer's own signaling_modes overrides the host's", () => {
  const story = alike();
  story.alice.addPeer(story.bob, { signaling_modes: ["esp"] });
  story.bob.addPeer(story.alice, { signaling_modes: ["default", "esp"] });
  assert.deepEqual(modesOf(connect(story)), ["esp", "esp"]);
});

Deno.test("an ESP suite that does not encrypt cannot meet the requirement", () => {
  const { alice, bob } = alike({ signaling_modes: ["esp"], crypto: { esp_suites: [7] } });
  assertRefused(alice, bob, /NO_VALID_HIP_TRANSPORT_MODE/);
});

Deno.test("a reload renegotiates by UPDATE, also on both hosts at once", () => {
  const story = connect(alike({ signaling_modes: ["default", "esp", "esp-tcp"] }));
  const { net, alice, bob } = story;
  for (const mode of ["esp", "esp-tcp", "default", "esp-tcp", "esp"] as const) {
    alice.configure({ signaling_modes: [mode] });
    net.runFor(seconds(1));
    assert.deepEqual(modesOf(story), [mode, mode]);
  }
  const { greater, lesser } = byHitOrder(story);
  greater.configure({ signaling_modes: ["esp-tcp", "default"] });
  lesser.configure({ signaling_modes: ["default", "esp-tcp"] });
  net.runFor(seconds(1));
  assert.deepEqual(modesOf(story), ["esp-tcp", "esp-tcp"]);
  assert.deepEqual([alice.count("base-exchanges"), bob.count("base-exchanges")], [1, 1]);
});

Deno.test("a new requirement that the peer will not or cannot meet closes the association, and both see why", () => {
  for (const unaware of [false, true]) {
    const story = connect(alike());
    const { net, alice, bob } = story;
    if (unaware) makeUnaware(story);
    alice.configure({ signaling_modes: ["esp"] });
    net.runFor(seconds(1));
    assert.match(alice.association(bob)!.problem!, /NO_VALID_HIP_TRANSPORT_MODE/);
    assert.equal(bob.logged(/NO_VALID_HIP_TRANSPORT_MODE/).length, 1);
    assert.equal(bob.association(alice)?.state, "CLOSED");
  }
});

Deno.test("esp-tcp: a connection that cannot be made falls back to the next mode, or closes", () => {
  for (const fallback of [["esp"], []] as const) {
    const story = alike({ signaling_modes: ["esp-tcp", ...fallback] });
    story.net.runFor(10);
    for (const node of [story.alice, story.bob]) tcpOf(node.host).refusing = true;
    connect(story);
    story.net.runFor(seconds(8));
    if (fallback.length > 0) assert.deepEqual(modesOf(story), ["esp", "esp"]);
    else assert.match(story.alice.association(story.bob)!.problem!, /NO_VALID_HIP_TRANSPORT_MODE/);
  }
});

Deno.test("esp-tcp: a connection that is reset is negotiated again outside it", () => {
  const story = connect(alike({ signaling_modes: ["esp-tcp"] }));
  const { net, alice, bob } = story;
  const clear = inTheClear(net);
  tcpOf(alice.host).reset();
  net.runFor(seconds(10));
  assert.ok(clear.length > 0 && clear.every((sent) => parse(sent).has(HIP_TRANSPORT_MODE)));
  clear.length = 0;
  assert.equal(alice.request(close, { peer: bob.hit }).acknowledged, true);
  assert.deepEqual(clear, []);
});
