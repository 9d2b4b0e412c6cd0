import assert from "node:assert/strict";
import { checkDevice } from "../../cli/doctor/device.ts";
import { checkAddresses, checkPeers } from "../../cli/doctor/node.ts";
import { gatherStatus } from "../../cli/status/report.ts";
import { Settings } from "../../shared/config/settings.ts";

const [ALICE, BOB] = ["2001:22::1", "2001:22:7049:57a7:40a5:b34f:10a7:6b0"];
const settings = Settings.parse({ peers: [{ name: "bob", hit: BOB }] });

/** What `status` and `doctor` make of healthy services' replies with these changes. */
async function diagnose({ host = {}, forwarder = {}, address = {}, association = {}, silent = "" }) {
  const page = { total: 0, associations: [] };
  const well = { up: true, mtu: 1400, addressed: true, routed: true, lsiConflicts: [], faults: [], repairs: 0 };
  const replies = {
    forwarder: { ...page, device: "not-here", mtu: 1478, guarded: true, host: { ...well, ...host }, ...forwarder },
    mobility: { ...page, addresses: [{ address: "192.0.2.1", interface: "eth1", ...address }] },
    signaling: {
      total: 1,
      hits: [ALICE],
      registrations: [],
      associations: [{ local: ALICE, peer: BOB, state: "ESTABLISHED", ...association }],
    },
  };
  const bus = {
    replicas: () => Object.keys(replies).map((name) => ({ name, drops: {}, events: {} })),
    askAll: ({ to, verb }) => Promise.resolve(to === silent || verb !== "status" ? [] : [replies[to]]),
  };
  const status = await gatherStatus(bus, settings);
  const findings = [...checkDevice(settings, status), ...checkAddresses(status), ...checkPeers(status)];
  const linesOf = (isOk: boolean) =>
    findings.filter(({ level }) => (level === "ok") === isOk)
      .map(({ level, check, text, fix }) => `${level} ${check}: ${text}; ${fix}`);
  return { status, good: linesOf(true), bad: linesOf(false) };
}

Deno.test("a healthy node has no problems, and shows the kernel's MTU", async () => {
  const { status, good, bad } = await diagnose({});
  assert.deepEqual([status.problems, bad], [[], []]);
  assert.match(good[0], /is up, with MTU 1400/);
});

Deno.test("each fault that a service observes is a problem in status, and a finding in place of an ok", async () => {
  const endpoints = ["192.0.2.7", "192.0.2.8"].map((address) => ({ address, port: 10500 }));
  const faults = [
    [{ host: { up: false, addressed: false, routed: false } }, "fail tun", /is down or gone/],
    [{ host: { addressed: false } }, "fail tun", /lacks one of this host's HITs or LSIs/],
    [{ host: { routed: false } }, "fail routes", /are not routed into/],
    [{ host: { faults: ["a rule is missing"] } }, "warn host", /a rule is missing/],
    [{ host: { lsiConflicts: ["198.19.5.0/24"] } }, "warn lsi", /198.19.5.0\/24 overlaps lsi_prefix.*; set lsi_prefix/],
    [{ forwarder: { guarded: false } }, "warn guard", /the guard is not in place/],
    [
      { address: { problem: "rp_filter = 1 drops; run: sysctl" } },
      "warn addresses",
      /rp_filter = 1 drops; run: sysctl/,
    ],
    [
      { association: { duplicateIdentity: { endpoints, secondsAgo: 3 } } },
      "fail identity",
      /two hosts use the same identity as bob, at 192.0.2.7:10500 and 192.0.2.8:10500/,
    ],
  ] as const;
  for (const [changes, finding, text] of faults) {
    const { status, good, bad } = await diagnose(changes);
    assert.match(status.problems.join(), text);
    assert.deepEqual(bad.map((line) => line.split(":")[0]), [finding]);
    assert.match(bad[0], text);
    assert.ok(!good.some((line) => line.startsWith(`ok ${finding.split(" ")[1]}:`)), finding);
  }
});

Deno.test("a forwarder that is on the bus and gives no status counts as missing, and nothing is said for it", async () => {
  const { status, good } = await diagnose({ silent: "forwarder" });
  assert.ok(status.missing.includes("forwarder"));
  assert.deepEqual(good, []);
});
