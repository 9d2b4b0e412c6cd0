import type { Status } from "../../cli/status/report.ts";

export const HOSTILE = `</text></td><script>document.title="owned"</script><img src=x>\x1b[2J"\\\nhipnet_bus_up 7`;

export const BOB = "2001:22:7049:57a7:40a5:b34f:10a7:6b0";

/** A node with one peer, to which it has sent this many bytes. */
export function status(name: string, sent: number): Status {
  const path = {
    remote: "192.0.2.7:10500",
    local: "192.0.2.1",
    interface: name,
    state: "working",
    in_use: true,
    relayed: false,
    loss: null,
  };
  const peer = {
    name,
    hit: BOB,
    local_hit: "2001:22::1",
    state: "ESTABLISHED",
    esp_suite: "aes128-gcm16",
    rekeys: 0,
    handovers: 0,
    memberships: [],
  };
  return {
    node: "alice",
    hit: "2001:22::1",
    services: [{ name: "forwarder", pid: 7, ready: true, uptime: 3 }],
    missing: ["signaling"],
    problems: [`two hosts use the same identity as ${name}`],
    registrations: [],
    hits: ["2001:22::1"],
    networks: [],
    routes: [],
    offers: [],
    callers: [{ text: `${name} was refused`, seconds_ago: 3, fix: name }],
    drops: { forwarder: { replay: 2 } },
    events: {},
    peers: [
      { ...peer, relayed: false, sent_bytes: sent, received_bytes: 0, paths: [{ ...path, round_trip_ms: 0.25 }] },
      {
        hit: "2001:22::3",
        name: "carol",
        state: "E-FAILED",
        problem: name,
        memberships: [],
        sent_bytes: 0,
        received_bytes: 0,
        paths: [],
      },
    ],
  } as unknown as Status;
}

/** The same node in a network with this many other members. Every third is offline, and the first is a gateway. */
export function inNetwork(node: Status, count: number) {
  const members = Array.from({ length: count }, (_, i) => ({
    name: `host-${i}`,
    hit: `2001:22:7049:57a7:40a5:b34f:1:${i.toString(16)}`,
    ipv4: `10.77.${i >> 8}.${i & 255}`,
    groups: i % 1000 === 7 ? ["dev", "admins"] : [],
    online: i % 3 !== 2,
    seenAt: 1000,
  }));
  const network = {
    name: "home",
    id: "2001:22::9",
    time: 1600,
    membership: { name: "laptop", dns_name: "laptop.home.hip.internal", ipv4: "10.77.255.1", groups: ["dev"] },
    hubs: [{ name: "hub", hit: "2001:22::8", addresses: ["hub.example.net"], in_use: true, round_trip_ms: 17 }],
  };
  const route = { subnet: "192.168.1.0/24", gateway: "host-0", gateway_hit: members[0].hit, gateways: [], state: "up" };
  return { ...node, networks: [network], routes: [route], members: { lists: new Map([[network.id, members]]) } };
}
