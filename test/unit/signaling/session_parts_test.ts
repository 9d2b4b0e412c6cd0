import assert from "node:assert/strict";
import { Closing } from "../../../services/signaling/session/closing.ts";
import { Locators } from "../../../services/signaling/session/locators.ts";
import { PathChecks } from "../../../services/signaling/session/path_checks.ts";
import { Rekeying } from "../../../services/signaling/session/rekeying.ts";
import { RelayPermissions } from "../../../services/signaling/session/relay_permissions.ts";
import { Reply } from "../../../services/signaling/session/reply.ts";
import { Transport } from "../../../services/signaling/session/transport.ts";
import { Upkeep } from "../../../services/signaling/session/upkeep.ts";
import { modesParameter } from "../../../services/signaling/core/signaling_modes.ts";
import { setStream } from "../../../shared/bus/contract/forwarder.ts";
import { pathVerified, peerLocators } from "../../../shared/bus/contract/mobility.ts";
import { wantPermissions } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import * as base from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { arrival, EXCHANGE_PATH, parameters, pathTo, recordingOwner, sessionEnds } from "./rig.ts";

type End = ReturnType<typeof sessionEnds>["initiator"];

const locator = (address: string, lifetime = 60) =>
  ({ address: pathTo(address).remote.address, traffic: "both", preferred: true, lifetime }) as const;

function locatorsOf({ link, updates, pairs }: End) {
  const { owner } = recordingOwner({ relays: [] });
  const [rekeying, transport] = [new Rekeying(link, pairs, updates, owner), new Transport(link, updates, owner)];
  return new Locators({ link, updates, pairs, rekeying, transport }, owner);
}

Deno.test("a sealed packet verifies at the other end, and not when it is reflected to its sender", () => {
  const { initiator, responder } = sessionEnds();
  initiator.updates.send({ parameters: [] });
  const [{ packet }] = initiator.sent();
  assert.deepEqual([responder.link.hasMac(packet), responder.link.hasSignature(packet)], [true, true]);
  assert.deepEqual([initiator.link.hasMac(packet), initiator.link.hasSignature(packet)], [false, false]);
});

Deno.test("routes widen with each attempt: the path in use, then one being announced, then the peer's servers", () => {
  const { link: { routes }, ends } = sessionEnds().initiator;
  ends.servers.push(pathTo("203.0.113.1"));
  routes.announcement = { paths: [pathTo("192.0.2.2")], sent: { isOutstanding: true } };
  const addresses = (attempt: number) => routes.ways(attempt).map(({ path }) => path!.remote.address).join(" ");
  assert.deepEqual([0, 1, 2].map(addresses), ["192.0.2.1", "192.0.2.1 192.0.2.2", "192.0.2.1 192.0.2.2 203.0.113.1"]);
  routes.mode = "esp-tcp";
  assert.deepEqual([routes.carrier, addresses(2)], ["esp", "192.0.2.1 192.0.2.2"]);
  routes.isStreamUp = true;
  assert.deepEqual([routes.ways(2), routes.datagramCarrier], [[{ carrier: "tcp" }], "esp"]);
});

Deno.test("an UPDATE is repeated until its ACK, and only one without a lifetime raises doubt", () => {
  const { clock, initiator: { updates, doubts, sent } } = sessionEnds();
  const optional = updates.send({ parameters: [], lifetime: seconds(5) });
  clock.run(seconds(10));
  assert.deepEqual([optional.isOutstanding, doubts], [false, []]);

  updates.send({ parameters: [] });
  clock.run(seconds(2.9));
  assert.deepEqual(doubts, []);
  clock.run(seconds(2));
  assert.equal(doubts[0], "doubt");
  updates.acknowledge(1, parameters(), arrival);
  const before = sent().length;
  clock.run(seconds(10));
  assert.equal(sent().length, before);
});

Deno.test("the peer's Update IDs are told apart within a window of 1,024", () => {
  const { updates } = sessionEnds().initiator;
  for (const id of [3, 1026]) updates.record(id);
  const kinds = [2, 3, 4, 1026, 1027].map((id) => updates.classify(id));
  assert.deepEqual(kinds, ["too-old", "duplicate", "new", "duplicate", "new"]);
});

Deno.test("a rekey gives both ends the same new keys, and a responder whose R1 has expired brings a new secret", () => {
  for (const hasExpired of [false, true]) {
    const { initiator, responder } = sessionEnds();
    if (hasExpired) responder.dhSlot.key = undefined as never;
    const { owner, calls } = recordingOwner();
    const [asker, answerer] = [responder, initiator].map((end) =>
      new Rekeying(end.link, end.pairs, end.updates, owner)
    );
    const proposal = asker.propose(responder.pairs.all[0], false);
    assert.equal(parameters(...proposal.parameters).has(base.DIFFIE_HELLMAN), hasExpired);
    const reply = new Reply(parameters(...proposal.parameters), arrival);
    assert.equal(answerer.onUpdate(reply), undefined);
    proposal.acknowledged();
    assert.equal(asker.onUpdate(new Reply(parameters(...reply.request), arrival)), undefined);
    reply.acknowledged!();

    assert.deepEqual(calls, ["keysDrawn", "keysDrawn", "pairRenewed", "pairRenewed"]);
    assert.deepEqual([initiator.pairs.outbound, initiator.pairs.inbound], [
      responder.pairs.inbound,
      responder.pairs.outbound,
    ]);
    assert.deepEqual(initiator.pairs.spis, [{ inboundSpi: 1001, outboundSpi: 2001 }]);
  }
});

Deno.test("a rekey that gets no answer asks for a new base exchange, unless it has been stopped", () => {
  const { clock, initiator: { link, pairs, updates } } = sessionEnds();
  const { owner, calls } = recordingOwner();
  const rekeying = new Rekeying(link, pairs, updates, owner);
  rekeying.propose(pairs.all[0], false);
  clock.run(seconds(6));
  rekeying.stop();
  clock.run(seconds(20));
  assert.deepEqual(calls, ["dial"]);
});

Deno.test("a path is verified by its own nonce, and by no other", () => {
  const { link, updates, sent, bodiesOf } = sessionEnds().initiator;
  const checks = new PathChecks(link, updates);
  const paths = [pathTo("192.0.2.2"), pathTo("192.0.2.3")];
  for (const path of paths) checks.check(path);
  const echo = parameters(base.ECHO_RESPONSE_SIGNED.of(sent()[1].packet.require(base.ECHO_REQUEST_SIGNED)));
  for (const id of [0, 1]) updates.acknowledge(id, echo, arrival);
  assert.deepEqual(bodiesOf(pathVerified).map(({ path }) => path), [paths[1]]);
  assert.deepEqual(paths.map(({ remote }) => link.routes.verified.has(remote.address)), [false, true]);
});

Deno.test("relay permissions name each address with the SPIs, and are renewed and withdrawn only if there are any", () => {
  const { link, pairs, bodiesOf } = sessionEnds().initiator;
  const permissions = new RelayPermissions(link, pairs);
  permissions.renew();
  permissions.permit([EXCHANGE_PATH.remote]);
  permissions.renew();
  for (let n = 0; n < 2; n++) permissions.withdraw();
  const one = [{ peer: EXCHANGE_PATH.remote, inboundSpi: 1000, outboundSpi: 2000 }];
  assert.deepEqual(bodiesOf(wantPermissions).map(({ permissions }) => permissions), [one, one, []]);
});

Deno.test("the peer's locators are passed on with what is left of their lifetimes, and an overtaken set is not", () => {
  const { clock, initiator } = sessionEnds();
  const locators = locatorsOf(initiator);
  const update = (address: string) => new Reply(parameters(LOCATOR_SET.of({ locators: [locator(address)] })), arrival);
  assert.deepEqual([locators.onUpdate(update("192.0.2.5"), 5), locators.onUpdate(update("192.0.2.4"), 4)], [
    true,
    false,
  ]);
  for (let n = 0; n < 2; n++) {
    clock.run(seconds(40));
    locators.publish();
  }
  const told = initiator.bodiesOf(peerLocators).map((body: { locators: ReturnType<typeof locator>[] }) =>
    body.locators.map(({ address, lifetime }) => `${address} ${lifetime}`)
  );
  assert.deepEqual(told, [["192.0.2.5 60"], ["192.0.2.5 20"], []]);
});

Deno.test("an announcement that stays unanswered inside ESP leaves it, with the locators encrypted", () => {
  const { clock, initiator, responder } = sessionEnds({ terms: { signalingMode: "esp" } });
  locatorsOf(initiator).announce([locator("192.0.2.9")], [EXCHANGE_PATH]);
  clock.run(seconds(1.9));
  assert.ok(initiator.sent().every(({ carrier, packet }) => carrier === "esp" && packet.has(LOCATOR_SET)));
  clock.run(200);
  const { carrier, packet } = initiator.sent().at(-1)!;
  assert.deepEqual([carrier, packet.has(LOCATOR_SET)], ["clear", false]);
  assert.ok((responder.link.keys.open(packet) as typeof packet).has(LOCATOR_SET));
});

Deno.test("a proposed signaling mode is taken if the settings list it, and TCP is used once it is up", () => {
  const { link, updates, bodiesOf } = sessionEnds({ settings: { signaling_modes: ["default", "esp-tcp"] } }).initiator;
  const { owner, calls } = recordingOwner();
  const transport = new Transport(link, updates, owner);
  transport.onUpdate(new Reply(parameters(modesParameter(["esp"])), arrival), 0);
  assert.deepEqual([link.routes.carrier, calls], ["clear", []]);
  transport.onUpdate(new Reply(parameters(modesParameter(["esp-tcp"])), arrival), 1);
  assert.deepEqual([link.routes.carrier, calls, bodiesOf(setStream).length], ["esp", ["modeChanged"], 1]);
  transport.streamChanged(true);
  assert.equal(link.routes.carrier, "tcp");
});

Deno.test("CLOSE removes the SAs at both ends, and its acknowledgment ends the closing", () => {
  const { clock, initiator, responder } = sessionEnds();
  const [closer, closed] = [initiator, responder].map(({ link, updates }) => {
    const { owner, calls } = recordingOwner();
    return { closing: new Closing(link, updates, owner), calls };
  });
  const outcomes: boolean[] = [];
  closer.closing.close((acknowledged) => outcomes.push(acknowledged));
  closed.closing.onClose(initiator.sent()[0].packet, arrival);
  assert.deepEqual([closer.closing.state, closed.closing.state], ["CLOSING", "CLOSED"]);
  assert.deepEqual(closed.calls, ["closingBegan", "removeSas"]);
  closer.closing.onCloseAck(responder.sent()[0].packet);
  assert.deepEqual([closer.calls, outcomes], [["closingBegan", "removeSas", "closingEnded"], [true]]);
  clock.run(seconds(7));
  assert.equal(closed.calls.at(-1), "closingEnded");
});

Deno.test("upkeep sends keepalives, and closes an idle session unless it carries a registration", () => {
  for (const carriesRegistration of [false, true]) {
    const { clock, initiator } = sessionEnds({ settings: { crypto: { idle_timeout_seconds: 50 } } });
    const { owner, calls } = recordingOwner({ isOpen: true, isBusy: false, carriesRegistration });
    new Upkeep(initiator.link, owner, owner).start();
    clock.run(seconds(61));
    assert.deepEqual([initiator.sent().length, calls], carriesRegistration ? [4, []] : [3, ["close"]]);
  }
});

Deno.test("an announcement that is repeated while it is unanswered keeps its backoff, and a new one does not", () => {
  const { clock, initiator } = sessionEnds();
  const locators = locatorsOf(initiator);
  const copiesInASecond = (address: string) => {
    const before = initiator.sent().length;
    locators.announce([locator(address)], [EXCHANGE_PATH]);
    clock.run(seconds(1));
    return initiator.sent().length - before;
  };
  assert.deepEqual(["192.0.2.7", "192.0.2.7", "192.0.2.7", "192.0.2.8"].map(copiesInASecond), [6, 2, 1, 6]);
});
