/** When a gateway is asked, and what is made of its answers. No packet is sent here. */
import assert from "node:assert/strict";
import type { MappingOutcome } from "../../services/mobility/host/port_mapping/gateway.ts";
import { Mapping } from "../../services/mobility/host/port_mapping/mapping.ts";
import { readAddressResponse, readPortResponse } from "../../services/mobility/host/port_mapping/nat_pmp.ts";
import { readMapResponse } from "../../services/mobility/host/port_mapping/pcp.ts";
import { ipToMappedBytes } from "../../shared/net/ip.ts";
import { minutes, seconds } from "../../shared/runtime/clock.ts";
import type { Log } from "../../shared/runtime/log.ts";
import { concat, u16, u32, u8 } from "../../shared/wire/bytes.ts";
import { ip } from "../sim/rig/datagram.ts";
import { VirtualClock } from "../sim/rig/virtual_clock.ts";

const outer = { address: ip("203.0.113.5"), port: 4500 };
const granted = (seconds: number): MappingOutcome => ({ protocol: "PCP", outer, seconds });
const silence: MappingOutcome = { problem: "no answer" };

/** `asked` has the time of each request, and `wakeUps` counts the timers that have run. */
function mappingAt(outcome: MappingOutcome) {
  const clock = new VirtualClock();
  const start = clock.now();
  const gateway = { outcome, asked: [] as number[], wakeUps: 0, restarted() {} };
  const after = (delay: number, action: () => void) => clock.after(delay, () => (gateway.wakeUps++, action()));
  const log = { debug() {}, info() {}, warn() {} } as unknown as Log;
  const context = { clock: { now: () => clock.now(), after }, log, random: () => u8(128) };
  const target = { gateway: ip("10.0.0.1"), inner: { address: ip("10.0.0.2"), port: 10500 } };
  const mapping = new Mapping(context, target, (_, restarted) => {
    gateway.restarted = restarted;
    return {
      map(done) {
        gateway.asked.push(clock.now() - start);
        clock.after(0, () => done(gateway.outcome));
      },
      release: (done) => done(),
    };
  }, () => {});
  clock.run(1);
  return { clock, gateway, mapping };
}

Deno.test("a mapping is renewed between 1/2 and 5/8 of its lifetime, and wakes the host for nothing else", () => {
  const { clock, gateway, mapping } = mappingAt(granted(7200));
  clock.run(minutes(180));
  assert.deepEqual([gateway.asked, gateway.wakeUps], [[0, seconds(4050), seconds(8100)], 2]);
  mapping.release(() => {});
  clock.run(minutes(180));
  assert.equal(gateway.wakeUps, 2);
});

Deno.test("a gateway that does not map never wakes an idle host, and rechecks of it back off", () => {
  const { clock, gateway, mapping } = mappingAt(silence);
  clock.run(minutes(24 * 60));
  assert.equal(gateway.wakeUps, 0);
  for (let second = 0; second < 120; second++, clock.run(seconds(1))) mapping.recheck();
  assert.equal(gateway.asked.length, 5);
});

Deno.test("a gateway's lifetimes, however short or long, keep renewals between 4 s and 75 minutes apart", () => {
  for (const [lifetime, pause] of [[1, seconds(4)], [2 ** 32 - 1, seconds(4050)]]) {
    const { clock, gateway } = mappingAt(granted(lifetime));
    clock.run(pause);
    assert.deepEqual(gateway.asked, [0, pause]);
  }
});

Deno.test("a mapping outlasts failed renewals until it expires, and is made again when the gateway is back", () => {
  const { clock, gateway, mapping } = mappingAt(granted(120));
  gateway.outcome = silence;
  clock.run(seconds(119));
  assert.deepEqual(mapping.outer, outer);
  clock.run(seconds(2));
  assert.equal(mapping.outer, undefined);
  gateway.outcome = granted(120);
  clock.run(minutes(3));
  assert.deepEqual(mapping.outer, outer);
});

Deno.test("a gateway's announcement is answered within 5 s, and a flood of them once in 4 s", () => {
  const { clock, gateway } = mappingAt(granted(7200));
  clock.run(minutes(1) - 1);
  for (let tenth = 0; tenth < 110; tenth++, clock.run(100)) gateway.restarted();
  assert.deepEqual(gateway.asked, [0, 62_500, 66_500, 70_500]);
});

Deno.test("a PCP response counts only with the request's nonce, protocol and port, and a sound length", () => {
  const nonce = new Uint8Array(12).fill(7);
  const header = concat(u8(2, 0x81, 0, 0), u32(600, 1, 0, 0, 0));
  const response = concat(header, nonce, u8(17, 0, 0, 0), u16(10500, 4500), ipToMappedBytes(outer.address));
  const read = (datagram: Uint8Array) => readMapResponse(datagram, nonce, 10500);
  assert.deepEqual(read(response), { outer, seconds: 600 });
  for (const at of [0, 1, 24, 36, 41]) assert.equal(read(response.with(at, 1)), undefined, `byte ${at}`);
  for (const more of [1, 1044]) assert.equal(read(concat(response, new Uint8Array(more))), undefined);
  assert.throws(() => read(response.with(3, 2)), /NOT_AUTHORIZED/);
  assert.throws(() => read(u8(0, 0, 0, 1, 0, 0, 0, 9)), /not supported/);
});

Deno.test("a NAT-PMP response counts only for the request's operation and port, and any other result is a refusal", () => {
  const response = concat(u8(0, 129, 0, 0), u32(1), u16(10500, 4500), u32(600));
  assert.deepEqual(readPortResponse(response, 10500), { port: 4500, seconds: 600 });
  assert.deepEqual([readPortResponse(response, 10501), readAddressResponse(response)], [undefined, undefined]);
  assert.throws(() => readPortResponse(response.with(3, 99), 10500), /result 99/);
});
