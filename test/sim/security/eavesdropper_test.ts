import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { contract } from "../../../shared/bus/contract.ts";
import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { DIFFIE_HELLMAN } from "../../../shared/wire/parameters/base.ts";
import { parse } from "../rig/forger.ts";
import type { Sent } from "../rig/network.ts";
import type { Node } from "../rig/node.ts";
import { connect, twoHosts, viaRvs } from "../rig/stories.ts";
import { relayedPair } from "./stories.ts";

const shows = (datagrams: Sent[], secret: Uint8Array | string) =>
  datagrams.some(({ payload }) => Buffer.from(payload).includes(Buffer.from(secret)));

Deno.test("the wire shows the responder's public key, but neither data nor the initiator's key", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const wire = net.record();
  connect(story);
  assert.ok(shows(wire, bob.key.identity(2).bytes));
  assert.ok(!shows(wire, alice.key.identity(2).bytes));
  assert.ok(!shows(wire, bob.received[0].text) && !shows(wire, alice.received[0].text));
});

Deno.test("the same two host keys give new Diffie-Hellman values on both sides after every restart", () => {
  const story = twoHosts();
  const { net, alice, bob } = story;
  const values = net.record({ where: ({ kind }) => kind === "R1" || kind === "I2" });
  for (let run = 0; run < 3; run++) {
    connect(story);
    for (const node of [alice, bob]) node.restart();
    net.runFor(10);
  }
  assert.equal(new Set(values.map((sent) => parse(sent).require(DIFFIE_HELLMAN)[0].value.join())).size, 6);
});

Deno.test("a relay carries neither its clients' data nor their LAN addresses in the clear", () => {
  const story = relayedPair();
  const { net, alice, bob, hub } = story;
  const relayed = net.record({ from: hub });
  connect(story);
  assert.ok(relayed.some(({ kind }) => kind === "ESP") && relayed.some(({ kind }) => kind === "I2"));
  assert.ok(!shows(relayed, bob.received[0].text) && !shows(relayed, alice.received[0].text));
  for (const { address } of [alice, bob]) assert.ok(!shows(relayed, Uint8Array.from(address.split("."), Number)));
});

/** Every byte string in a message. */
function bytesIn(body: unknown): Uint8Array[] {
  if (body instanceof Uint8Array) return [body];
  return typeof body === "object" && body ? Object.values(body).flatMap(bytesIn) : [];
}

/** From now on, says which roles have been sent a secret on a node's bus. */
function readersOn(node: Node) {
  const recordings = contract.map((message) => ({ to: message.to, bodies: node.bus.record(message) }));
  return (secret: Uint8Array) =>
    recordings.filter(({ bodies }) => bytesIn(bodies).some((bytes) => Buffer.from(bytes).includes(secret)))
      .flatMap(({ to }) => to);
}

Deno.test("on the bus, ESP keys go to the forwarder alone, and an association's secret to nobody", () => {
  const story = viaRvs({ relay: true });
  const { net, alice, bob, hub } = story;
  const watched = [alice, hub].map((node) => ({ node, readers: readersOn(node), sas: node.bus.record(setSas) }));
  net.runFor(seconds(1));
  connect(story);
  alice.request(rekey, { peer: bob.hit, dh: true });
  for (const { node, readers, sas } of watched) {
    const keys = sas.flatMap(({ inbound, outbound }) => [...inbound, ...outbound]).flatMap(({ keys }) => keys ?? []);
    assert.ok(keys.length >= 4 && node.secrets.length >= 2);
    for (const { encryption } of keys) assert.deepEqual(readers(encryption), ["forwarder"]);
    for (const [, , kij] of node.secrets) assert.deepEqual(readers(kij), []);
  }
});
