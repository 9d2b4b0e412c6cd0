import assert from "node:assert/strict";
import { appendElements, removeKey, setInTable } from "../../cli/node/toml_edit.ts";
import { parseSettings } from "../../shared/config/load.ts";
import { declines } from "../../shared/config/sections/routing.ts";

const parse = (text: string) => parseSettings(text, "hipnet.toml");
const bob = (lines: string) => `[[peers]]\nname = "bob"\nhit = "2001:21::1"\n${lines}`;
const offer = (...subnets: string[]) => `[routing]\noffer = [\n${subnets.map((text) => `"${text}",\n`).join("")}]`;

Deno.test("subnets and exits are made canonical, and nothing is offered or declined by default", () => {
  assert.deepEqual(parse("").routing, { offer: [], masquerade: true, decline: [] });
  const offers = offer(" 192.168.1.0/24", "Internet", "2001:DB8:0::/48", "192.168.0.0/24");
  assert.deepEqual(parse(offers).routing.offer, ["192.168.1.0/24", "internet", "2001:db8::/48", "192.168.0.0/24"]);
  assert.deepEqual(parse(bob('routes = ["10.0.0.0/8", "10.1.0.0/16"]')).peers[0].routes, ["10.0.0.0/8", "10.1.0.0/16"]);
  assert.equal(parse('routing.exit = "2001:0021::1"').routing.exit, "2001:21::1");
  assert.equal(parse('routing.exit = "nas.home"').routing.exit, "nas.home");
});

Deno.test("a host declines all routes of networks, or those within some subnets", () => {
  const declined = (value: string) =>
    ["10.1.0.0/16", "10.0.0.0/7", "fd00::/64"].map((subnet) =>
      declines(parse(`routing.decline = ${value}`).routing, subnet)
    );
  assert.deepEqual(declined('"all"'), [true, true, true]);
  assert.deepEqual(declined('["10.0.0.0/8"]'), [true, false, false]);
});

Deno.test("a wrong subnet or overlapping offers are refused with the line", () => {
  const cases: [string, RegExp][] = [
    [offer("10.0.0.0/8", "192.168.1.7/24"), /:4: .*has host bits set; write "192.168.1.0\/24"/],
    [offer("192.168.1.0"), /:3: .*is not a subnet/],
    [offer("192.168.1.0/33"), /:3: .*is not a subnet/],
    [offer("0.0.0.0/0"), /:3: .*write "internet"/],
    [offer("10.9.0.0/16", "fd00::/8", "10.0.0.0/8"), /:5: .*"10.0.0.0\/8" overlaps the offer of "10.9.0.0\/16"/],
    [offer("10.0.0.0/16", "internet", "10.0.0.0/8"), /:5: .*overlaps/],
    [offer("fd00::/8", "fd00:1::/64"), /:4: .*overlaps/],
    [offer("internet", "internet"), /:4: .*overlaps/],
    [offer("2001:21::/32"), /:3: .*holds HITs/],
    [offer("127.0.0.0/24"), /:3: .*holds loopback addresses/],
    [offer("198.19.5.0/24"), /:3: .*lies in lsi_prefix/],
    [bob('routes = ["internet"]'), /:4: .*run "hipnet exit PEER"/],
    [bob('routes = ["fd00::1/64"]'), /:4: .*has host bits set/],
    [bob(`routes = ["10.0.0.0/8"]\n${offer("10.0.0.0/8")}`), /:4: .*this host itself offers/],
    [bob('dialect = "cutehip"\nroutes = ["10.0.0.0/8"]'), /:5: .*cannot carry/],
    ['[routing]\nexit = "192.0.2.7"', /:2: .*is not the name or the HIT/],
    ['[routing]\ndecline = ["everything"]', /:2: .*is not a subnet/],
  ];
  for (const [text, message] of cases) assert.throws(() => parse(text), { message, exitStatus: 2 });
});

Deno.test("an exit that is set and removed leaves the file as it was, in each form of the table", () => {
  const files = [
    'key = "a.pem"\n',
    '[routing] # ours\r\nmasquerade = false\r\n\r\n[dns]\r\nlisten = "off"\r\n',
    "routing = { masquerade = false }\n",
    "routing.masquerade = false\n",
  ];
  for (const file of files) {
    const set = setInTable(file, "routing", "exit", "bob");
    assert.equal(parse(set).routing.exit, "bob");
    assert.equal(removeKey(set, "routing", "exit"), file);
  }
  assert.equal(removeKey('routing = { exit = "a", offer = [] }', "routing", "exit"), "routing = { offer = [] }");
});

Deno.test("an offer is added to the list without losing its comments", () => {
  const file = '[routing]\noffer = [\n  "10.0.0.0/8", # the office\n]\n';
  const added = appendElements(file, "routing", "offer", ["internet"]);
  assert.deepEqual(parse(added).routing.offer, ["10.0.0.0/8", "internet"]);
  assert.match(added, /# the office/);
  assert.deepEqual(parse(appendElements("", "routing", "offer", ["internet"])).routing.offer, ["internet"]);
});
