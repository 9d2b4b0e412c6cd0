import assert from "node:assert/strict";
import { checkFirewall } from "../../cli/doctor/firewall.ts";
import { parseNftables } from "../../cli/firewall/nftables.ts";
import { Settings } from "../../shared/config/settings.ts";
import { doctor } from "./lab/doctor.ts";
import { labTest, lacks } from "./lab/mod.ts";

const BOB = "2001:22:7049:57a7:40a5:b34f:10a7:6b0";
const settings = Settings.parse({ peers: [{ name: "bob", hit: BOB }] });
const status = {
  hit: "2001:22::7",
  lsi: "198.19.0.7",
  peers: [{ hit: BOB, lsi: "198.19.0.8" }],
  addresses: [{ address: "192.0.2.1", interface: "eth0" }],
};

const USUAL = "iif lo accept; ct state established,related accept; udp dport 10500 accept";
const closed = (rules: string, more = "") =>
  `table inet t { ${more}\n chain input { type filter hook input priority 0; policy drop; ${USUAL}; ${rules}\n }\n}`;

const zones = (rules: string) =>
  `table inet firewalld {
    chain filter_IN_trusted { accept; }
    chain filter_IN_public { meta l4proto { icmp, ipv6-icmp } accept; reject; }
    chain filter_INPUT_ZONES { ${rules} goto filter_IN_public; }
    chain filter_INPUT {
      type filter hook input priority 10; ${USUAL}; ct status dnat accept; jump filter_INPUT_ZONES; reject;
    }
  }`;

const OPEN = /^ok it lets connections in and out by hip0 \(null\)$/;

const rulesets: [string, RegExp][] = [
  ["", OPEN],
  [closed(""), /^fail .* chain input in table inet t \(run "nft insert rule inet t input iifname hip0 accept"/],
  [closed(`iifname "hip*" counter accept`), OPEN],
  [closed("iifname @trusted accept", "set trusted { type ifname; elements = { wg0, hip0 }; }"), OPEN],
  [closed("iifname vmap { wg0 : drop, hip0 : jump peers }", "chain peers { ct state new accept; }"), OPEN],
  [closed("iifname != eth0 tcp flags & (syn | ack) == syn accept"), OPEN],
  [closed("ip6 saddr 2001:20::/28 accept; ip saddr 198.19.0.1-198.19.0.9 accept"), OPEN],
  [closed(`ip6 saddr ${BOB} accept`), /^warn .* between LSIs are dropped/],
  [closed("iifname hip1 accept; iifname hip0 meta l4proto ipv6-icmp accept"), /^fail/],
  [closed("iifname hip0 drop; iifname hip0 accept"), /^fail/],
  [closed("goto empty; accept", "chain empty { }"), /^fail/],
  [closed("jump early; accept", "chain early { return; drop; }"), OPEN],
  [closed("tcp dport { 22, 443 } accept"), /^warn .*, except to tcp\/22, tcp\/443 \(run/],
  [closed("iifname . tcp dport { hip0 . 22 } accept"), /^ok .*, except to tcp\/22 \(null\)$/],
  [closed("meta cpu 0 accept"), /^warn .* cannot judge/],
  [closed("", "flags dormant;"), OPEN],
  [closed("iifname hip0 accept") + "\n" + closed("").replace("inet t", "ip6 u"), /^fail .* HITs .* table ip6 u \(/],
  [closed("iifname hip0 accept").replace("10500", "53"), /^warn UDP port 10500 is closed .* udp dport 10500 accept/],
  [
    "table inet t { chain out { type filter hook output priority 0; policy drop; }; }",
    /^fail .* go out .* oifname hip0/,
  ],
  [zones(""), /^fail .* filter_INPUT .*"firewall-cmd --permanent --zone=trusted --add-interface=hip0 && /],
  [zones("iifname hip0 goto filter_IN_trusted;"), OPEN],
];

labTest("doctor follows a peer's connection through an nftables ruleset", async (lab) => {
  const host = await lab.host("host");
  for (const [ruleset, expected] of rulesets) {
    await host.nft(`flush ruleset\n${ruleset}`);
    const tables = parseNftables(await host.run("nft --json list ruleset"));
    const findings = checkFirewall(settings, { tables }, status);
    assert.match(findings.map(({ level, text, fix }) => `${level} ${text} (${fix})`).join("\n"), expected, ruleset);
  }
});

const iptablesRules = (chain: string) =>
  `*filter
:INPUT DROP
:${chain} -
:not-local -
-A INPUT -j ${chain}
-A ${chain} -i lo -j ACCEPT
-A ${chain} -m conntrack --ctstate RELATED,ESTABLISHED -m comment --comment "not -j DROP" -j ACCEPT
-A ${chain} -j not-local
-A ${chain} -p udp -m multiport --dports 68,10500:10501 -j ACCEPT
-A not-local -m addrtype --dst-type LOCAL -j RETURN
-A not-local -j REJECT
COMMIT
`;

labTest("doctor reads both kinds of iptables, and its command opens hip0", async (lab) => {
  const closedHost = async (kind: string, chain: string) => {
    const node = await lab.node(await lab.host(`${kind}-${chain.slice(0, 3)}`));
    for (const ip of ["ip", "ip6"]) await node.host.run(`${ip}tables-${kind}-restore`, { input: iptablesRules(chain) });
    const { report } = await doctor(node);
    const command = RegExp(`^fail firewall: .* chain INPUT in table filter of ip6tables-${kind}.*\\(run "(.*?)"`, "m");
    assert.match(report, command);
    return { node, command: command.exec(report)![1] };
  };
  for (const kind of ["nft", "legacy"]) {
    const { node, command } = await closedHost(kind, "usual");
    await node.host.run(["sh", "-c", command]);
    assert.match((await doctor(node)).report, /^ok firewall: it lets connections in and out by hip0/m);
  }
  assert.equal((await closedHost("nft", "ufw-before-input")).command, "ufw allow in on hip0");
}, lacks("iptables-legacy"));
