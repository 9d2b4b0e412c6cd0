// `hipnet decode` on what real nodes send: the features that no other implementation's capture shows.
import assert from "node:assert/strict";
import { bytesToHex } from "@noble/hashes/utils.js";
import { Decoder } from "../../cli/decode/decoder.ts";
import { formatJson, formatText } from "../../cli/decode/format.ts";
import { KeyLog } from "../../cli/decode/key_log.ts";
import type { Report } from "../../cli/decode/report.ts";
import { ipPacket } from "../../services/forwarder/packet/build.ts";
import { close, rekey } from "../../shared/bus/contract/signaling.ts";
import { ipToBytes } from "../../shared/net/ip.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { concat, u16 } from "../../shared/wire/bytes.ts";
import { founded, host } from "./network/stories.ts";
import { protocols } from "./rig/datagram.ts";
import type { Sent } from "./rig/network.ts";
import type { Node } from "./rig/node.ts";
import { assertDelivers, connect, Stream, twoHosts, viaRvs } from "./rig/stories.ts";

const RAW_IP = 101;

function decodeWith(sent: Sent[], secrets: Node["secrets"]): Report[] {
  const lines = secrets.map(([a, b, secret, label]) => `${label} ${a} ${b} ${bytesToHex(secret)}`);
  const decoder = new Decoder(new KeyLog(lines.join("\n")), {});
  return sent.flatMap(({ source, destination, protocol, sourcePort, destinationPort, payload, at }, i) => {
    const udp = protocol === protocols.udp ? [u16(sourcePort, destinationPort, 8 + payload.length, 0)] : [];
    const bytes = ipPacket(
      { source: ipToBytes(source), target: ipToBytes(destination) },
      protocol,
      concat(...udp, payload),
    );
    return decoder.decode({ number: i + 1, time: at / 1000, linkType: RAW_IP, bytes });
  }).concat(decoder.end());
}

/** Fails unless all but a plain I1 verifies. */
function decodeAll(sent: Sent[], ...nodes: Node[]): Report[] {
  const reports = decodeWith(sent, nodes.flatMap(({ secrets }) => secrets));
  assert.deepEqual(reports.filter(({ type, verified }) => !verified && (type !== "I1" || verified === false)), []);
  return reports;
}

const has = (report: Report, name: string) => report.parameters?.some((parameter) => parameter.name === name);
const spis = (reports: Report[]) => new Set(reports.flatMap(({ spi }) => spi ?? [])).size;

Deno.test("decode shows the messages hidden in ESP and in ESP-TCP", () => {
  for (const mode of ["esp", "esp-tcp"] as const) {
    const settings = { signaling_modes: [mode] };
    const story = twoHosts({ alice: { settings }, bob: { settings } });
    const { net, alice, bob } = story;
    const sent = net.record();
    connect(story);
    alice.moveTo("192.0.2.9");
    net.runFor(seconds(1));
    alice.request(close, { peer: bob.hit });
    const reports = decodeAll(sent, alice);
    assert.equal(reports.find((report) => has(report, "LOCATOR_SET"))?.carrier, "esp");
    const closing = reports.filter(({ type }) => type.startsWith("CLOSE")).map(({ type, carrier }) => [type, carrier]);
    assert.deepEqual(closing, [["CLOSE", mode], ["CLOSE_ACK", mode]]);
  }
});

Deno.test("decode follows crossed rekeys under loss, a restart, and plain IPv6", () => {
  const settings = { transport: "ip" as const };
  const story = twoHosts({
    alice: { settings, addresses: ["2001:db8:1::1"] },
    bob: { settings, addresses: ["2001:db8:2::1"] },
  });
  const { net, alice, bob } = story;
  const sent = net.record();
  connect(story);
  const streams = [new Stream(alice, bob, { every: 100 }), new Stream(bob, alice, { every: 100 })];
  net.conditions.loss = 0.2;
  for (let round = 0; round < 8; round++) {
    if (round % 3 !== 0) alice.bus.request(rekey, { peer: bob.hit, dh: round % 2 === 0 });
    if (round % 3 !== 1) bob.bus.request(rekey, { peer: alice.hit, dh: round % 4 === 1 });
    net.runFor(seconds(1));
  }
  for (const stream of streams) stream.stop();
  net.conditions.loss = 0;
  alice.restart();
  assertDelivers(alice, bob);
  assert.ok(spis(decodeAll(sent, alice, bob)) >= 16);
});

Deno.test("decode opens an SA pair for each path", () => {
  const settings = { mobility: { load_balancing: true } };
  const story = twoHosts({ alice: { settings }, bob: { settings } });
  const { net, alice, bob } = story;
  alice.host.addInterface("eth1", ["203.0.113.7"]);
  const sent = net.record();
  connect(story);
  for (let sourcePort = 5000; sourcePort < 5020; sourcePort++) alice.send(bob, "flow", { sourcePort });
  net.runFor(100);
  assert.equal(spis(decodeAll(sent, bob).filter(({ sender }) => sender === alice.hit)), 2);
});

Deno.test("decode checks RVS_HMAC and RELAY_HMAC, and shows encrypted candidates", () => {
  for (const [relay, check] of [[false, "rvs_hmac"], [true, "relay_hmac"]] as const) {
    const story = viaRvs({ relay });
    const sent = story.net.record();
    story.net.runFor(seconds(1));
    const { alice, bob } = connect(story);
    const reports = decodeAll(sent, alice, bob);
    const relayed = reports.find(({ checks }) => checks[check])!;
    assert.equal(relayed.type, "I1");
    assert.equal(
      reports.some(({ parameters }) => parameters?.some((p) => p.name === "LOCATOR_SET" && p.encrypted)),
      relay,
    );
    sent[relayed.frame - 1].payload[sent[relayed.frame - 1].payload.length - 9] ^= 1;
    assert.throws(() => decodeAll(sent, alice, bob), new RegExp(`${check}: false`));
  }
});

Deno.test("decode opens hybrid ESP only with the hybrid secret, and says when a piece is missing", () => {
  const story = twoHosts({ alice: { settings: { crypto: { esp_suites: ["chacha20-poly1305"] } } } });
  const sent = story.net.record();
  const { alice } = connect(story);
  const ofEsp = (reports: Report[], field: "suite" | "verified") =>
    new Set(reports.filter(({ type }) => type === "ESP").map((report) => report[field]));
  assert.deepEqual(ofEsp(decodeAll(sent, alice), "suite"), new Set(["chacha20-poly1305"]));
  assert.deepEqual(ofEsp(decodeWith(sent, alice.secrets.slice(0, 1)), "verified"), new Set([null]));

  const at = sent.findIndex(({ kind }) => kind === "piece");
  const swapped = decodeAll(sent.toSpliced(at, 2, sent[at + 1], sent[at]), alice);
  assert.match(formatText(swapped[at]), /I2 +\[verified\].* \+KEM_KEY$/);
  const damaged = { ...sent[at], payload: sent[at].payload.with(-9, sent[at].payload.at(-9)! ^ 1) };
  const [piece, i2] = decodeWith(sent.with(at, damaged), alice.secrets).slice(at);
  assert.deepEqual([piece.verified, i2.problem, has(i2, "KEM_KEY")], [
    null,
    "a piece of it is missing or damaged",
    false,
  ]);
});

Deno.test("decode shows members' certificates, invitations and letters where it has the keys", () => {
  const { net, hub, home } = founded();
  const sent = net.record();
  const [alice, invitation] = [host(net, "alice"), home.invite({ groups: ["dev"] })];
  home.join(alice, invitation);
  alice.restart();
  net.runFor(seconds(2));
  const reports = decodeAll(sent, hub);
  const text = reports.map(formatText).join("\n");
  assert.match(text, /I2 .*\+\{INVITATION\}/);
  assert.match(text, /I2 .*\+\{CERT\(alice,10\.77\.[\d.]+,group:dev\)\}/);
  assert.match(text, /R2 .*\+\{CERT\(hub,/);
  assert.match(text, /\[verified\] in ESP NOTIFICATION\(LETTER\) question: join/);
  const letters = reports.map((report) => JSON.parse(formatJson(report)).letter);
  assert.equal(letters.find((letter) => letter?.answer?.kind === "enrolled").answer.certificate.hit, alice.hit);
  assert.equal(letters.find((letter) => letter?.question?.kind === "join").question.secret, "withheld");
  assert.ok(!reports.filter(({ type }) => type === "I2").map(formatJson).join().includes(invitation.secret.toHex()));
  assert.doesNotMatch(decodeWith(sent, []).map(formatText).join(), /CERT|INVITATION|LETTER/);
});
