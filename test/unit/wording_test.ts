import assert from "node:assert/strict";
import { checkMembership } from "../../cli/doctor/networks.ts";
import { describeChanges } from "../../cli/node/changes.ts";
import { explainCallers } from "../../cli/status/callers.ts";
import { devicesOf, presenceText, routeText } from "../../cli/status/devices.ts";
import { unreloaded } from "../../cli/status/files.ts";
import { peerLines } from "../../cli/status/peer_text.ts";
import { Settings } from "../../shared/config/settings.ts";
import { DAY } from "../../shared/network/member.ts";
import { withLaterSettings } from "../../shared/process/stored_settings.ts";

const [OWN, ALICE, BOB, STRANGER] = [1, 2, 3, 4].map((n) => `2001:22::${n}`);
const peer = (name: string, more = {}) => ({ name, hit: name, listed: true, memberships: [], paths: [], ...more });

Deno.test("hosts are listed in plain words, the live ones first, and a name that is in two places says which", () => {
  const connected = { state: "ESTABLISHED", esp_suite: "aes128-gcm16", last_seen_seconds_ago: 3 };
  const peers = [
    peer("a", { state: "UNASSOCIATED" }),
    peer("b", { state: "E-FAILED", problem: "b does not answer", last_seen_seconds_ago: 7200 }),
    peer("c", { state: "I1-SENT" }),
    peer("d", { ...connected, last_seen_seconds_ago: 300 }),
    peer("e", {
      ...connected,
      relayed: true,
      paths: [{ in_use: true, round_trip_ms: 34, loss: 0.1, websocket: true }],
    }),
  ];
  const members = [{ name: "a", hit: ALICE, online: true }, { name: "f", hit: BOB, online: false, seenAt: 400 }];
  const status = { peers, hits: [OWN], networks: [{ id: "id", name: "home", time: 1000, hubs: [] }] };
  assert.deepEqual(
    devicesOf(status, new Map([["id", members]])).map((d) => `${d.name} ${presenceText(d)} ${routeText(d)}`.trim()),
    [
      "e.hip.internal online relayed over a WebSocket, 34 ms, 10% lost",
      "a.home.hip.internal online",
      "d.hip.internal idle, last seen 5 min ago direct",
      "c.hip.internal connecting",
      "b.hip.internal unreachable, last seen 2 h ago",
      "f.hip.internal offline, last seen 10 min ago",
      "a.hip.internal not connected",
    ],
  );
});

Deno.test("a peer's detail has its ports, its keys, each path's loss, and why one is used", () => {
  const path = { remote: "192.0.2.7:10500", state: "working", round_trip_ms: 2, loss: 0.34, poor: "lossy" };
  const keys = { esp_suite: "chacha20-poly1305", dh_group: "p256", post_quantum: true };
  const bob = peer("bob", { ...keys, local_hit: OWN, locators: [], paths: [path], chosen_because: "it alone works" });
  const [entry] = Settings.parse({ peers: [{ name: "bob", hit: BOB, ports: ["tcp/22"] }] }).peers;
  const [device] = devicesOf({ peers: [bob], hits: [], networks: [] });
  assert.match(
    peerLines(device, { entry, memberships: [], networks: [] }).join("\n"),
    /only tcp\/22 here[^]*chacha20-poly1305, p256 \+ ML-KEM-768[^]*2.00 ms, 34% lost, lossy\n.*because it alone works/,
  );
});

Deno.test("each caller that was turned away comes with what would let it in, until it could get in", () => {
  const listed = [{ name: "alice", hit: ALICE }, { name: "bob", hit: BOB, addresses: ["192.0.2.7"] }];
  const explain = (caller, more = {}) => {
    const settings = Settings.parse({ peers: listed, ...more });
    const peers = new Map(listed.map(({ name, hit }) => [hit, peer(name, { hit })]));
    return explainCallers([{ secondsAgo: 1, ...caller }], { settings, own: OWN, peers, networks: [] })
      .map(({ text, fix }) => `${text}; ${fix}`).join();
  };
  const [unlisted, forBob] = [{ hit: STRANGER, reason: "unlisted" }, { hit: ALICE, reason: "wrong-hit", detail: BOB }];
  const port = { hit: STRANGER, reason: "closed-port", detail: "udp/53" };
  assert.match(
    explain({ ...unlisted, address: "192.0.2.7" }),
    /if it is bob with a new key, run: hipnet add bob 2001:22::4/,
  );
  assert.match(explain(forBob), /^alice called bob through this host, which does not serve; set serve = true/);
  assert.match(explain(forBob, { rendezvous: { serve: true } }), /called bob, which is not registered here; on bob/);
  assert.match(explain(port), /is not listed, and so may only answer; .* add NAME 2001:22::4 --ports udp\/53$/);
  assert.match(
    explain({ hit: STRANGER, reason: "refused", detail: "at 192.0.2.9 has been revoked from home" }),
    /was refused: it has been revoked from home; to take it back, run "hipnet invite"/,
  );
  for (const caller of [unlisted, port]) assert.equal(explain(caller, { access: { allow: [STRANGER] } }), "");
});

Deno.test("doctor reports what is wrong with a membership", () => {
  const examine = (day: number, more = {}, wallClock = day * DAY) => {
    const member = { name: "nas", ipv4: "10.77.0.2", groups: [], issued: 0, expires: 30 * DAY };
    const network = { name: "home", role: "member", member, hubs: [], charter: { hubs: [{ name: "hub" }] } };
    return checkMembership({ ...network, now: day * DAY, ...more }, Settings.parse({}), wallClock)
      .map(({ level, text, fix }) => `${level} ${text}; ${fix}`).join("\n");
  };
  assert.match(examine(1), /^ok this host is nas.home.hip.internal, 10.77.0.2, .* another 29 d; null$/);
  assert.match(examine(20), /^warn .* has not been renewed, .* another 10 d; check that hub runs/);
  assert.match(examine(31, { problem: "the certificate for home has expired; renewing it" }), /^fail .* expired/);
  assert.match(examine(1, { problem: "no hub of home answers" }), /^fail no hub of home answers; check that hub/);
  assert.match(examine(1, { role: "hub" }), /\nfail this host is a hub of home, but .*; set directory/);
  assert.match(examine(5, {}, 0), /\nwarn this host's clock is 5 d behind that of home/);
});

Deno.test("the changes of a reload are told without a proxy's password", () => {
  const after = Settings.parse({ rendezvous: { serve: true }, websocket: { proxy: "http://a:secret@192.0.2.1:3128" } });
  assert.deepEqual(describeChanges(Settings.parse({}), after), [
    "Changed rendezvous.serve from false to true.",
    "Changed websocket.proxy.",
  ]);
});

Deno.test("what the first release stored gets the schemas' own defaults for the later settings", () => {
  const settings = JSON.parse(JSON.stringify(Settings.parse({ peers: [{ name: "bob", hit: "2001:21::1" }] })));
  const { routing: _, websocket: __, ...stored } = structuredClone(settings);
  const { crypto, dns, mobility, peers, rendezvous } = stored;
  for (const name of ["post_quantum", "chacha20_poly1305"]) delete crypto[name];
  delete dns.bare_names;
  delete mobility.port_mapping;
  delete peers[0].routes;
  delete rendezvous.directory;
  assert.deepEqual(withLaterSettings(stored), settings);
});

Deno.test("settings that have been stored and read again are no change", () => {
  const settings = Settings.parse({});
  assert.deepEqual(unreloaded(settings, withLaterSettings(JSON.parse(JSON.stringify(settings)))), []);
  assert.match(unreloaded(Settings.parse({ rendezvous: { serve: true } }), settings)[0], /file's rendezvous /);
});
