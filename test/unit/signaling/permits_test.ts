import assert from "node:assert/strict";
import { Permits } from "../../../services/signaling/registration/permits.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { SEQ } from "../../../shared/wire/parameters/base.ts";
import { PEER_PERMISSION } from "../../../shared/wire/parameters/nat.ts";
import { arrival, parameters, pathTo, sessionEnds } from "./rig.ts";

const [reflexive, relayed, otherRelay] = ["192.0.2.9", "203.0.113.1", "203.0.113.2"].map((at) => pathTo(at).remote);
const permission = (last: number, ...targetOf) => (
  { peer: pathTo(`198.51.100.${last}`).remote, inboundSpi: 1000, outboundSpi: 2000, targetOf }
);

function client() {
  const { clock, initiator: { updates, sent }, responder } = sessionEnds();
  const permits = new Permits();
  let read = 0;
  return {
    clock,
    change: (...permissions) => permits.change({ updates, reflexive, relayed }, permissions),
    renew: (...permissions) => permits.renew({ updates, reflexive, relayed }, permissions),
    lacks: (...permissions) => permits.lacks({ updates, reflexive, relayed }, permissions),
    lacksInNewSession: () => permits.lacks({ updates: responder.updates, reflexive, relayed }, []),
    acknowledge: (place = -1) => updates.acknowledge(sent().at(place)!.packet.require(SEQ), parameters(), arrival),
    /** The last bytes of the addresses in each UPDATE since the last call. */
    told: () =>
      sent().slice(read, read = sent().length).map(({ packet }) =>
        packet.require(PEER_PERMISSION).map(({ peer }) => Number(peer.address.split(".")[3]))
      ),
  };
}

Deno.test("a relay is told only of new endpoints and of a new target, and of everything at a renewal", () => {
  const { change, renew, acknowledge, told } = client();
  change(permission(1, relayed), permission(2), permission(3));
  acknowledge();
  assert.deepEqual(told(), [[2, 3, 1]]);
  change(permission(3, otherRelay), permission(1, relayed));
  assert.deepEqual(told(), []);
  change(permission(2, relayed), permission(1));
  change(permission(2, relayed), permission(4));
  renew(permission(2, relayed), permission(4));
  assert.deepEqual(told(), [[1, 2], [4, 2], [4, 2]]);
});

Deno.test("an unanswered permission is not sent again after a later one that names another target", () => {
  const { clock, change, acknowledge, told } = client();
  change(permission(1, relayed));
  change(permission(2, relayed));
  acknowledge();
  clock.run(seconds(5));
  assert.deepEqual(told(), [[1], [2]]);
});

Deno.test("a permission that the relay has never acknowledged is news again", () => {
  const { clock, change, told } = client();
  change(permission(1, relayed));
  clock.run(seconds(30));
  told();
  change(permission(1, relayed));
  assert.deepEqual(told(), [[1]]);
});

Deno.test("a relay is told its target again if a renewal arrives after the change", () => {
  for (const [order, again] of [[[0, 1], []], [[1, 0], [[2]]]] as const) {
    const { change, renew, acknowledge, told } = client();
    renew(permission(1, relayed));
    change(permission(2, relayed), permission(1));
    told();
    for (const place of order) acknowledge(place);
    assert.deepEqual(told(), again);
    acknowledge();
    assert.deepEqual(told(), []);
  }
});

Deno.test("a relay lacks what it has not acknowledged in time, and everything in a new session", () => {
  const { clock, change, renew, acknowledge, lacks, lacksInNewSession } = client();
  renew(permission(1));
  acknowledge();
  change(permission(2));
  assert.deepEqual([lacks(permission(1), permission(2)), lacksInNewSession()], [false, true]);
  clock.run(seconds(30));
  assert.deepEqual([lacks(permission(1)), lacks(permission(2))], [false, true]);
});
