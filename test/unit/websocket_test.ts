import assert from "node:assert/strict";
import { callerOf } from "../../services/websocket/listener.ts";
import { queueLimits, SendQueue } from "../../services/websocket/send_queue.ts";
import { parseAddress, webSocketUrls } from "../../shared/config/address.ts";
import { parseSettings } from "../../shared/config/load.ts";
import { withoutCredentials } from "../../shared/config/sections/websocket.ts";
import { formatEndpoint } from "../../shared/net/path.ts";
import { behindAlias, isAlias, sideOf, standInFor, withAlias } from "../../shared/net/stand_in.ts";
import { proxyFor } from "../../shared/websocket/proxy.ts";
import { VirtualClock } from "../sim/rig/virtual_clock.ts";

const peerAt = (address) => `[[peers]]\nname = "bob"\nhit = "2001:22::b"\naddresses = ["${address}"]`;

Deno.test("a wss:// address has one spelling, and a wrong one is refused with the cause", () => {
  const written = ["WSS://Hub.example.net:443/", "wss://[2001:db8::1]:8443/hip", "192.0.2.7"];
  for (const address of written) parseSettings(peerAt(address), "f");
  assert.deepEqual(webSocketUrls(written), ["wss://hub.example.net", "wss://[2001:db8::1]:8443/hip"]);
  const wrong = {
    "https://hub": /not of the form "wss:/,
    "ws://hub": /not of the form "wss:/,
    "wss://": /not of the form "wss:/,
    "wss://hub:0": /needs a port/,
    "wss://[2001:22::b]": /is a HIT/,
    "wss://me:secret@hub": /^(?!.*secret).*no user or password/,
  };
  for (const [address, message] of Object.entries(wrong)) {
    assert.throws(() => parseSettings(peerAt(address), "f"), { message }, address);
  }
  assert.throws(() => parseSettings('[mobility]\nannounce = ["wss://192.0.2.7"]', "f"), /announce/);
  assert.throws(() => parseSettings('[websocket]\nlisten = "443"', "f"), /write "\[::\]:443" or "off"/);
});

Deno.test("a proxy's credentials are not shown, whether it is written right or wrong", () => {
  for (const proxy of ["http://me:secret@proxy:3128", "me:secret@proxy:3128", "HTTP://me:secret@x@proxy"]) {
    const { websocket } = parseSettings(`[websocket]\nproxy = "${proxy}"`, "f");
    assert.match(withoutCredentials(websocket.proxy), /^(http:\/\/)?\*\*\*@proxy/i);
  }
  for (const proxy of ["socks5://me:secret@proxy", "http://me:secret/@proxy", "http://me:1#secret@proxy"]) {
    const message = /^(?!.*secret).*must be like/;
    assert.throws(() => parseSettings(`[websocket]\nproxy = "${proxy}"`, "f"), { message });
    assert.throws(() => proxyFor(new URL("wss://hub"), undefined, (name) => ({ HTTPS_PROXY: proxy })[name]), {
      message,
    });
  }
});

Deno.test("the setting goes before HTTPS_PROXY, and NO_PROXY exempts a domain", () => {
  const hostOf = (setting, env) => proxyFor(new URL("wss://hub.example.net"), setting, (name) => env[name])?.host;
  assert.equal(hostOf(undefined, {}), undefined);
  assert.equal(hostOf(undefined, { https_proxy: "a:3128" }), "a:3128");
  assert.equal(hostOf("http://b:8080", { HTTPS_PROXY: "a:3128" }), "b:8080");
  assert.equal(hostOf("off", { HTTPS_PROXY: "a:3128" }), undefined);
  assert.equal(hostOf(undefined, { HTTPS_PROXY: "a:3128", NO_PROXY: "localhost, .example.net" }), undefined);
  assert.equal(hostOf(undefined, { HTTPS_PROXY: "a:3128", NO_PROXY: "ample.net" }), "a:3128");
});

Deno.test("only an accepted connection is behind an alias, and no stand-in reads back as an address", () => {
  for (const bytes of [Uint8Array.of(0, 0, 0), Uint8Array.of(255, 255, 255), Uint8Array.of(64, 0, 9)]) {
    const [accepted, dialled] = [standInFor("accepted", bytes), standInFor("dialled", bytes)];
    assert.deepEqual([sideOf(accepted), sideOf(dialled)], ["accepted", "dialled"]);
    assert.ok(isAlias(withAlias(accepted).address));
    assert.deepEqual(behindAlias(withAlias(accepted)), accepted);
    assert.equal(behindAlias(withAlias(dialled)), undefined);
    assert.equal(behindAlias({ ...withAlias(accepted), port: 53 }), undefined);
    assert.ok("problem" in parseAddress(formatEndpoint(accepted)));
  }
});

Deno.test("X-Forwarded-For is believed only from loopback", () => {
  const [local, remote] = [{ address: "::1", port: 5 }, { address: "198.51.100.1", port: 5 }];
  assert.deepEqual(callerOf(local, "203.0.113.9, 192.0.2.7"), { address: "192.0.2.7", port: 0 });
  assert.deepEqual([callerOf(remote, "192.0.2.7"), callerOf(local, "junk"), callerOf(local, undefined)], [
    remote,
    local,
    local,
  ]);
});

Deno.test("a queue that is late takes short messages, and bulk again when it has caught up", () => {
  const clock = new VirtualClock();
  const queue = new SendQueue(clock);
  const left = queue.admit(1400);
  clock.run(queueLimits.bulkDelay + 1);
  assert.equal(queue.admit(1400), undefined);
  assert.ok(queue.admit(100));
  left();
  assert.ok(queue.admit(1400));
});
