/** Mobility's parts, each alone on a made-up kernel. */
import assert from "node:assert/strict";
import { Announcer } from "../../services/mobility/association/announcer.ts";
import { PathSearch } from "../../services/mobility/association/path_search.ts";
import type { Kernel, Link } from "../../services/mobility/host/kernel.ts";
import { LocalAddresses } from "../../services/mobility/host/local_addresses.ts";
import { overlayLinks } from "../../services/mobility/host/overlay_links.ts";
import { reversePathProblem } from "../../services/mobility/host/reverse_path.ts";
import { Servers } from "../../services/mobility/host/servers.ts";
import { SparePort } from "../../services/mobility/host/spare_port.ts";
import type { CandidatePath } from "../../services/mobility/paths/candidate_path.ts";
import { Checker } from "../../services/mobility/paths/checker.ts";
import { choosePath } from "../../services/mobility/paths/path_choice.ts";
import { MAX_PATHS, PathTable } from "../../services/mobility/paths/path_table.ts";
import { PeerLocators } from "../../services/mobility/paths/peer_locators.ts";
import { Prober } from "../../services/mobility/paths/prober.ts";
import { TrackedPeer } from "../../services/mobility/paths/tracked_peer.ts";
import { sendProbe, stateDoubted } from "../../shared/bus/contract/forwarder.ts";
import { announce, checkPath } from "../../shared/bus/contract/mobility.ts";
import { Settings } from "../../shared/config/settings.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { standInFor, usesWebSocket } from "../../shared/net/stand_in.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import { sessionOn } from "../sim/mobility/views.ts";
import { ip } from "../sim/rig/datagram.ts";
import { Lateness } from "../../shared/runtime/lateness.ts";

const KEY = { local: "2001:22::1" as Hit, peer: "2001:22::2" as Hit };
const REMOTE = { address: ip("203.0.113.9"), port: 10500 };
const UPLINKS = { eth0: "192.0.2.1", eth1: "198.51.100.1" };

const locator = (address: string) => ({
  address: ip(address),
  traffic: "both" as const,
  preferred: false,
  lifetime: 60,
});

/** Each link has a default route, and the first wins. A link named vpn0 has its route in a table that a rule puts first. */
function hostWith(addresses: Record<string, string | undefined>, mobility = {}) {
  const links = Object.keys(addresses).map((name, i) => ({ index: i + 1, name, running: true }));
  const vpn = links.find(({ name }) => name === "vpn0")?.index;
  const kernel: Kernel = {
    links: () => links,
    addresses: () =>
      links.filter(({ name }) => addresses[name])
        .map(({ index, name }) => ({
          ifindex: index,
          address: ip(addresses[name]!),
          tentative: false,
          deprecated: false,
        })),
    route: (_, { ifindex = vpn ?? 1 } = {}) => ({
      ifindex,
      metric: ifindex,
      leavesHost: true,
      byRule: ifindex === vpn,
    }),
    reversePathFilter: () => 0,
    watch() {},
  };
  const time = { now: 1000 };
  const sent: [subject: unknown, body: never][] = [];
  const context = {
    settings: Settings.parse({ mobility }),
    clock: { now: () => time.now },
    bus: { send: (subject: unknown, body: never) => sent.push([subject, body]) },
    log: { warn() {} },
    counters: new Counters(),
    random: (length: number) => new Uint8Array(length),
  } as unknown as Context;
  const locals = new LocalAddresses(context, kernel);
  const host = {
    context,
    locals,
    servers: new Servers(() => undefined),
    sparePort: new SparePort(context),
    signaling: { delay: 0, roundTrip: 0, wantsReceipt: () => false },
    lateness: new Lateness(context.clock),
    edge: { mapped: undefined, recheck() {} },
  };
  const sentOn = (wanted: unknown) => sent.filter(([subject]) => subject === wanted).map(([, body]) => body);
  return { host, locals, time, sentOn };
}

/** A peer whose base exchange came by eth0. */
function trackedPeer(addresses = { ...UPLINKS }) {
  const story = hostWith(addresses);
  const path = { remote: REMOTE, local: ip(UPLINKS.eth0), ifindex: 1 };
  const peer = new TrackedPeer(story.host, KEY, sessionOn(path, "first")!);
  const current = peer.paths.current = peer.paths.learn(path, peer.now)!;
  current.remote.state = "ACTIVE";
  peer.chosenAt = peer.now;
  return { ...story, peer, current };
}

function exitsOf({ locals }: { locals: LocalAddresses }): string[] {
  return locals.exitsTo(REMOTE.address).map(({ local, ifindex }) => `${local.address} by ${ifindex}`);
}

Deno.test("no exit leads round a VPN's rule, unless the settings ask for it", () => {
  const withVpn = { eth0: UPLINKS.eth0, vpn0: "10.8.0.2" };
  assert.deepEqual(exitsOf(hostWith(withVpn)), ["10.8.0.2 by 2"]);
  assert.equal(hostWith(withVpn).locals.exitFrom(ip(UPLINKS.eth0), REMOTE.address, 1), undefined);
  assert.deepEqual(exitsOf(hostWith({ ...withVpn, vpn0: undefined })), ["192.0.2.1 by 2"]);
  assert.deepEqual(exitsOf(hostWith(withVpn, { exclude: ["vpn*"] })), ["192.0.2.1 by 1"]);
  assert.deepEqual(exitsOf(hostWith(withVpn, { prefer: ["eth0"] })), ["192.0.2.1 by 1", "10.8.0.2 by 2"]);
});

Deno.test("an address in the LSI prefix is a source on a real link, and never on the TUN device", () => {
  assert.deepEqual(exitsOf(hostWith({ eth0: "198.19.5.7", hip0: "198.19.0.1" })), ["198.19.5.7 by 1"]);
});

Deno.test("a link rides on the overlay through its tunnel's ends, its lower link or all its ports", () => {
  const [hit, lsi, real] = [KEY.peer, "198.19.0.7", "203.0.113.9"].map(ip);
  const links: Record<string, Partial<Link>> = {
    hip0: {},
    vlanOnBridge: { lower: 3 },
    bridge: {},
    betweenHits: { tunnelEnds: [hit], master: 3 },
    betweenLsis: { tunnelEnds: [lsi], master: 6 },
    uplinkBridge: {},
    eth0: { master: 6 },
    plainTunnel: { tunnelEnds: [real], lower: 7 },
  };
  const all = Object.entries(links).map(([name, more], i) => ({ index: i + 1, name, running: true, ...more }));
  const overlay = overlayLinks(all, "hip0", {
    route: (to) => ({ ifindex: to === lsi ? 1 : 6, metric: 0, leavesHost: true }),
  });
  assert.deepEqual(all.filter(({ index }) => !overlay.has(index)).map(({ name }) => name), [
    "uplinkBridge",
    "eth0",
    "plainTunnel",
  ]);
});

Deno.test("the rp_filter that is named is the strict one in force, as sysctl spells it", () => {
  const problem = (all: number, own: number) =>
    reversePathProblem({ index: 3, name: "eth0.7", running: true }, {
      reversePathFilter: (of) => of === "all" ? all : own,
    });
  assert.match(problem(1, 0)!, /^net.ipv4.conf.all.rp_filter = 1 .* net.ipv4.conf.eth0\/7.rp_filter=2$/);
  assert.match(problem(0, 1)!, /^net.ipv4.conf.eth0\/7.rp_filter = 1 /);
  assert.deepEqual([problem(0, 0), problem(1, 2), problem(2, 1)], [undefined, undefined, undefined]);
});

Deno.test("the path table is bounded, and keeps the path in use although it ranks last", () => {
  const { locals } = hostWith({ ...UPLINKS, eth2: "192.0.3.1" });
  const locators = new PeerLocators(10500);
  const table = new PathTable({ locators, locals, servers: { dataRelays: [] } });
  table.current = table.learn({ remote: REMOTE, local: ip("192.0.3.1"), ifindex: 3 }, 0)!;
  table.current.learned = false;
  locators.replace(Array.from({ length: 16 }, (_, i) => locator(`203.0.114.${i + 1}`)), undefined, 0);
  table.rebuild();
  assert.equal(table.all.length, MAX_PATHS);
  assert.equal(table.all[0].path.local, UPLINKS.eth0);
  assert.equal(table.all.at(-1), table.current);
});

Deno.test("three missed probes make a path dead, and the one that has answered is chosen", () => {
  const { peer, current, time, sentOn } = trackedPeer();
  const prober = new Prober(peer);
  current.suspect = true;
  for (let misses = 0; misses < 3; misses++) {
    assert.equal(current.state, "untested");
    time.now = prober.run();
    prober.expire();
  }
  assert.equal(current.state, "dead");
  assert.equal(choosePath(peer), undefined);
  const probes: { id: number; path: { local: string } }[] = sentOn(sendProbe);
  prober.answered(probes.findLast(({ path }) => path.local === UPLINKS.eth1)!.id);
  assert.deepEqual(choosePath(peer), { candidate: peer.paths.all[1], reason: "path-failed" });
});

Deno.test("an address that never echoes is checked four times on each path, and then left alone", () => {
  const { peer, time, sentOn } = trackedPeer();
  const checker = new Checker(peer);
  peer.locators.replace([locator(REMOTE.address), locator("203.0.113.10")], undefined, peer.now);
  peer.paths.rebuild();
  while (time.now < 60_000) time.now = checker.run();
  assert.equal(time.now, Infinity);
  const checks: { path: { remote: { address: string } } }[] = sentOn(checkPath);
  assert.deepEqual(checks.map(({ path }) => path.remote.address), Array(8).fill("203.0.113.10"));
});

Deno.test("the announcer waits for its turn, and says when the peer has lost an address that it knew", () => {
  const addresses = { ...UPLINKS };
  const { peer, locals, sentOn } = trackedPeer(addresses);
  const calls: unknown[] = [];
  const owner = { queueAnnouncement: () => calls.push("queued"), announced: (moved: boolean) => calls.push({ moved }) };
  const announcer = new Announcer(peer, Object.values(UPLINKS), owner);
  announcer.run();
  addresses.eth0 = "192.0.2.7";
  locals.refresh();
  peer.paths.rebuild();
  peer.paths.current = choosePath(peer)!.candidate;
  announcer.run();
  announcer.run();
  assert.deepEqual([calls, sentOn(announce)], [["queued"], []]);
  announcer.send();
  assert.deepEqual(calls, ["queued", { moved: true }]);
  const [{ locators }]: { locators: { address: string }[] }[] = sentOn(announce);
  assert.deepEqual(locators.map(({ address }) => address), ["192.0.2.7", UPLINKS.eth1]);
});

Deno.test("without a working path an idle association announces again, doubts the peer's state, and then rests", () => {
  const { peer, current, time, sentOn } = trackedPeer();
  let repeats = 0;
  const search = new PathSearch(peer, {
    announcer: { announcedAt: 0, repeat: () => repeats++ },
    prober: { everAnswered: true, timeout: () => 200 },
    recheckServers() {},
  });
  assert.equal(search.run(), Infinity);
  current.state = "dead";
  while (time.now < 600_000) time.now = search.run();
  assert.deepEqual([time.now, repeats], [Infinity, 4]);
  assert.deepEqual(sentOn(stateDoubted)[0], KEY);
});

/** The peer also has a WebSocket, which it prefers, and every path has just answered 40 probes. */
function withWebSocket() {
  const story = trackedPeer();
  const { peer, current } = story;
  const webSocket = peer.paths.learn(
    { ...current.path, remote: standInFor("dialled", Uint8Array.of(1, 2, 3)) },
    peer.now,
  )!;
  Object.assign(webSocket.remote, { state: "ACTIVE", preferred: true, listed: true });
  peer.paths.rebuild();
  for (const candidate of peer.paths.all) {
    Object.assign(candidate, { state: "working", answeredAt: peer.now + 1, roundTrip: 10 });
    for (let i = 0; i < 40; i++) candidate.quality.answered(peer.now - 20 * i, 10);
  }
  const makeLossy = ({ quality }: CandidatePath) => {
    for (let i = 0; i < 10; i++) quality.lost(peer.now - 40 * i - 1);
    quality.judge(peer.now, false);
    assert.equal(quality.poor, "lossy");
  };
  return { ...story, webSocket, makeLossy, udp: peer.paths.all.filter(({ path }) => !usesWebSocket(path)) };
}

Deno.test("a WebSocket ranks after every other path, with and without ICE", () => {
  const { peer, locals } = withWebSocket();
  for (const iceRole of [undefined, "controlling"] as const) {
    const table = new PathTable({ locators: peer.locators, locals, servers: { dataRelays: [] }, iceRole });
    peer.locators.find(REMOTE)!.kind = "relayed";
    table.rebuild();
    assert.deepEqual(table.all.map(({ path }) => usesWebSocket(path)), [false, false, true, true]);
  }
});

Deno.test("lossy UDP is not left for a WebSocket, dead UDP is, and a WebSocket is left for lossy UDP", () => {
  const { peer, current, webSocket, udp, makeLossy } = withWebSocket();
  udp.forEach(makeLossy);
  assert.equal(choosePath(peer), undefined);

  Object.assign(current, { state: "dead", answeredAt: 0 });
  assert.equal(choosePath(peer)?.candidate, udp[1]);
  udp[1].state = "dead";
  assert.deepEqual(choosePath(peer), { candidate: webSocket, reason: "path-failed" });

  peer.paths.current = webSocket;
  udp[1].state = "working";
  assert.deepEqual(choosePath(peer), { candidate: udp[1], reason: "better-path" });
});
