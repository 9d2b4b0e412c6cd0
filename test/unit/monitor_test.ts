import assert from "node:assert/strict";
import { parseListen } from "../../cli/monitor/http.ts";
import { renderMetrics } from "../../cli/monitor/metrics.ts";
import { renderPage } from "../../cli/monitor/page.ts";
import { HISTORY, latest, Picture } from "../../cli/monitor/picture.ts";
import { bitRate } from "../../cli/monitor/tables.ts";
import { describe } from "../../cli/monitor/terminal.ts";
import { HOSTILE, inNetwork, status } from "./monitor_fixture.ts";

Deno.test("the monitor's rates come from the totals, survive a counter's restart, and are forgotten in time", () => {
  const picture = new Picture();
  const rates = [[5000, 0], [255_000, 2000], [10, 3000]].map(([sent, at]) => {
    picture.update([status("bob", sent)], at);
    return bitRate(latest(picture.nodes[0].peers[0]).sent);
  });
  assert.deepEqual(rates, ["0 bit/s", "1 Mbit/s", "0 bit/s"]);
  picture.update([status("bob", 10)], 2500 + HISTORY);
  assert.equal(picture.nodes[0].peers[0].samples.length, 2);
  assert.deepEqual([999.4, 999_700, 2.5e9].map(bitRate), ["999 bit/s", "1 Mbit/s", "2.5 Gbit/s"]);
});

Deno.test("a name stays text in the terminal, the page and the metrics", async () => {
  const picture = new Picture();
  picture.update([status(HOSTILE, 1)], 0);

  const text = describe(picture).join(" ");
  assert.ok(text.includes("<script>") && !text.includes("\x1b") && !text.includes("\n"));

  const page = renderPage(picture);
  assert.equal(page.match(/<script>/g)?.length, 1);
  assert.ok(page.includes("&#60;img src=x&#62;") && !page.includes("<img"));

  const metrics = await renderMetrics(picture);
  assert.deepEqual(metrics.match(/^hipnet_bus_up .*/gm), ["hipnet_bus_up 1"]);
  assert.ok(metrics.includes(String.raw`title=\"owned\"`) && !metrics.includes("\x1b"));
});

Deno.test("a service that does not answer and a bus that is gone both show", async () => {
  const picture = new Picture();
  picture.update([status("bob", 1)], 0);
  assert.match(describe(picture).join("\n"), /signaling +NOT RUNNING/);
  assert.match(await renderMetrics(picture), /^hipnet_service_replicas{node="alice",service="signaling"} 0$/m);
  picture.lose("no node is running", 1);
  assert.match(renderPage(picture), /no node is running/);
  assert.deepEqual((await renderMetrics(picture)).match(/^hipnet.*/gm), ["hipnet_bus_up 0"]);
});

Deno.test("--http needs an address and a port", () => {
  assert.deepEqual(parseListen("[::1]:9139"), { hostname: "::1", port: 9139 });
  for (const text of ["9139", ":9139", "127.0.0.1", "127.0.0.1:70000"]) {
    assert.throws(() => parseListen(text), /ADDRESS:PORT/);
  }
});

Deno.test("the page is headed with the node's name, and searches 10,000 members without listing them all", () => {
  const picture = new Picture();
  picture.update([inNetwork(status("bob", 1), 10_000)], 0);
  const search = (text: string, page = 1) => renderPage(picture, { text, page });
  const names = (text: string, page = 1) => search(text, page).match(/(?<=>)host-\d+(?=.hip.internal<)/g) ?? [];
  assert.match(search(""), /<h1>laptop<\/h1>[^]*6,668 of 10,002 online[^]*Hubs[^]*hub.example.net[^]*Routes/);
  assert.deepEqual([names("").length, names("", 2).length], [49, 50]);
  assert.deepEqual(names("HOST-9999"), ["host-9999"]);
  assert.deepEqual(names("10.77.39.15"), ["host-9999"]);
  assert.deepEqual(names("192.168.1.0"), ["host-0"]);
  assert.deepEqual(names("group:dev offline"), ["host-1007", "host-4007", "host-7007"]);
  assert.match(search("host-9998"), /offline, last seen 10 min ago/);
  assert.ok(!search(HOSTILE).includes("<img"));
});

Deno.test("a relay that both hosts use is shown as one path, the one in use", async () => {
  const node = status("bob", 1);
  const relayed = { ...node.peers[0].paths[0], relayed: true };
  node.peers[0].paths = [relayed, { ...relayed, in_use: false }];
  const picture = new Picture();
  picture.update([node], 0);
  assert.deepEqual(describe(picture).join("\n").match(/relayed +\w+/g), ["relayed  in"]);
  assert.match(await renderMetrics(picture), /^hipnet_path_in_use{.*} 1$/m);
});
