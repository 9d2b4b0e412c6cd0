import assert from "node:assert/strict";
import { findPeer } from "../../cli/client/find_peer.ts";
import { Settings } from "../../shared/config/settings.ts";

const [HOME, WORK, BOB, NAS, OTHER_NAS, PRINTER, IN_DNS, STRANGER] = [1, 2, 3, 4, 5, 6, 7, 8].map((n) =>
  `2001:22::${n}`
);
const members = [
  { network: HOME, name: "nas", hit: NAS, ipv4: "10.1.0.2" },
  { network: WORK, name: "nas", hit: OTHER_NAS, ipv4: "10.2.0.2" },
  { network: HOME, name: "printer", hit: PRINTER, ipv4: "10.1.0.3" },
  { network: WORK, name: "printer", hit: PRINTER, ipv4: "10.2.0.3" },
  { network: HOME, name: "bob", hit: NAS, ipv4: "10.1.0.4" },
];

function find(peer: string, network?: string, { hubsAnswer = true } = {}) {
  const replies = {
    "networks.status": () => ({ networks: [{ network: HOME, name: "home" }, { network: WORK, name: "work" }] }),
    "member.lookup": ({ query, network }) => {
      const [[key, value]] = Object.entries(query);
      if (!hubsAnswer) return { members: [], problem: "no hub of home answers" };
      return { members: members.filter((member) => member.network === network && member[key] === value).slice(0, 1) };
    },
    resolve: ({ name }) => ({ name, hosts: [{ hit: IN_DNS }] }),
  };
  const bus = { ask: ({ verb }, body) => Promise.resolve(replies[verb](body)) };
  return findPeer({ bus, settings: Settings.parse({ peers: [{ name: "Bob", hit: BOB }] }) }, peer, network);
}

Deno.test("a PEER is a listed peer or a member, by any of its names and addresses", async () => {
  const meanings = [
    [BOB, "bob"],
    [BOB, "BOB.hip.internal."],
    [NAS, "bob", "home"],
    [NAS, "nas.home"],
    [NAS, " NAS.Home.hip.internal "],
    [OTHER_NAS, "nas.hip.internal", "work"],
    [OTHER_NAS, "nas", WORK],
    [OTHER_NAS, "10.2.0.2"],
    [NAS, NAS],
    [PRINTER, "printer"],
    [IN_DNS, "nas.example.net"],
    [IN_DNS, "198.19.0.9"],
    [STRANGER, STRANGER],
  ];
  for (const [hit, peer, network] of meanings) assert.equal((await find(peer, network)).hit, hit, peer);
  assert.equal((await find("10.1.0.2")).name, "nas");
  assert.equal((await find(NAS, undefined, { hubsAnswer: false })).hit, NAS);
});

Deno.test("a PEER that leads to no single host is refused with the reason", async () => {
  const refusals = [
    [/a different host in each of several networks; say nas.home or nas.work/, "nas"],
    [/"bbo" is not a HIT or the name of a peer or a member/, "bbo"],
    [/home has no member tv/, "tv.home"],
    [/work has no member 2001:22::4/, NAS, "work"],
    [/no network named "play"; it is in home, work/, "nas.play.hip.internal"],
    [/no network named "play"/, "nas", "play"],
    [/names the network home, but --network names work/, "nas.home", "work"],
    [/10.1.0.99 is not the address/, "10.1.0.99"],
  ];
  for (const [message, peer, network] of refusals) {
    await assert.rejects(find(peer, network), { message, exitStatus: 2 });
  }
  await assert.rejects(find("nas.home", undefined, { hubsAnswer: false }), /since no hub of home answers/);
});
