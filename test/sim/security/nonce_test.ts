import assert from "node:assert/strict";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ACK, ECHO_REQUEST_SIGNED, ECHO_RESPONSE_SIGNED, SEQ } from "../../../shared/wire/parameters/base.ts";
import { ip } from "../rig/datagram.ts";
import { parse } from "../rig/forger.ts";
import { connect, connected } from "../rig/stories.ts";
import { claim, locatorsOf } from "../mobility/views.ts";
import { alike } from "../signaling/stories.ts";

/** Bob announces an address on the TCP connection, and for a moment his ESP bears that address as its source. */
function announcedOverTcp(address: string) {
  const settings = { signaling_modes: ["esp-tcp" as const] };
  const { net, alice, bob } = connected({
    alice: { settings },
    bob: { settings, addresses: ["198.51.100.1", "198.51.100.2"], services: { mobility: null } },
  });
  let isFirst = true;
  bob.bus.watch(sendPacket, ({ packet, carrier }) => {
    if (carrier !== "esp" || !isFirst) return;
    isFirst = false;
    net.alter({ from: bob, kind: "ESP", times: 2 }, (datagram) => void (datagram.source = ip(address)));
    bob.bus.send(sendPacket, { packet, carrier: "tcp" });
    return false;
  });
  claim(bob, alice, [{ address: bob.address }, { address, preferred: true }]);
  net.runFor(seconds(10));
  return locatorsOf(alice, bob)[address];
}

Deno.test("esp-tcp: an address without a host stays unverified, although TCP resends to the verified one", () => {
  assert.equal(announcedOverTcp("203.0.113.66"), "UNVERIFIED");
  assert.equal(announcedOverTcp("198.51.100.2"), "ACTIVE");
});

Deno.test("an address counts only once the very nonce that was sent there has come back", () => {
  const { net, alice, bob, forger } = connect(alike({}, { bob: { services: { mobility: null } } }));
  const address = "203.0.113.66";
  const checks = net.record({ kind: "UPDATE", where: ({ destination }) => destination === address });
  const answer = (echo: (nonce: Uint8Array) => Uint8Array) => {
    checks.length = 0;
    claim(bob, alice, [{ address: bob.address }, { address, preferred: true }]);
    net.runUntil(() => checks.length > 0);
    const check = parse(checks.at(-1)!);
    const response = ECHO_RESPONSE_SIGNED.of(echo(check.require(ECHO_REQUEST_SIGNED)));
    forger.send(bob, alice, "UPDATE", [ACK.of([check.require(SEQ)]), response]);
    net.runFor(100);
    return locatorsOf(alice, bob)[address];
  };
  assert.equal(answer((nonce) => nonce.map((byte) => ~byte)), "UNVERIFIED");
  assert.equal(answer((nonce) => nonce), "ACTIVE");
});
