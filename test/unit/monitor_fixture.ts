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
  };
  const peer = {
    name,
    hit: BOB,
    local_hit: "2001:22::1",
    state: "ESTABLISHED",
    esp_suite: "aes128-gcm16",
    rekeys: 0,
    handovers: 0,
  };
  return {
    node: "alice",
    hit: "2001:22::1",
    services: [{ name: "forwarder", pid: 7, ready: true, uptime: 3 }],
    missing: ["signaling"],
    problems: [`two hosts use the same identity as ${name}`],
    registrations: [],
    drops: { forwarder: { replay: 2 } },
    events: {},
    peers: [
      { ...peer, relayed: false, sent_bytes: sent, received_bytes: 0, paths: [{ ...path, round_trip_ms: 0.25 }] },
      {
        hit: "2001:22::3",
        name: "carol",
        state: "E-FAILED",
        problem: name,
        sent_bytes: 0,
        received_bytes: 0,
        paths: [],
      },
    ],
  } as unknown as Status;
}
