import assert from "node:assert/strict";
import { serve } from "../../cli/monitor/http.ts";
import { Picture } from "../../cli/monitor/picture.ts";
import { lacks } from "../e2e/lab/mod.ts";
import { HOSTILE, inNetwork, status } from "../unit/monitor_fixture.ts";
import { openBrowser } from "./browser.ts";

Deno.test("the monitor's page works in Chromium", { ignore: Boolean(lacks("chromium")) }, async (t) => {
  const picture = new Picture();
  picture.update([status("stale", 0)], 0);
  await using server = serve({ hostname: "127.0.0.1", port: 0 }, picture);
  await using browser = await openBrowser();
  await browser.resize(1280);
  await browser.send("Page.navigate", { url: `http://127.0.0.1:${server.addr.port}/` });
  await browser.shows("stale");

  await t.step("it draws itself, keeps itself current, and shows a hostile name as text", async () => {
    for (const second of [1, 2]) picture.update([inNetwork(status(HOSTILE, 125_000 * second), 10_000)], 1000 * second);
    await browser.shows("<img src=x>");
    const page = await browser.evaluate("document.documentElement.outerHTML");
    assert.ok(page.includes("<title>laptop - hipnet monitor</title>") && !/stale|<img/.test(page));
    assert.match(page, />1 Mbit\/s<\/td>/);
    assert.match(page, /<polyline class="c\d" points="(\S+ ){3}"/);
    assert.match(page, /class="way used"/);
  });

  await t.step("nothing is wider than a phone, a tablet or a desktop", async () => {
    for (const width of [320, 390, 920, 1280]) {
      await browser.resize(width);
      const sticksOut = "(e) => e.scrollWidth > e.clientWidth";
      assert.deepEqual(
        await browser.evaluate(`[...document.querySelectorAll("html, section")].filter(${sticksOut}).map((e) => e.id)`),
        [],
        `${width}`,
      );
    }
  });

  await t.step("the search finds one of 10,000 as it is typed, and keeps the focus", async () => {
    await browser.click("input");
    await browser.send("Input.insertText", { text: "host-99" });
    await browser.shows("111 found");
    await browser.send("Input.insertText", { text: "97" });
    await browser.shows(", 1 found");
  });

  await t.step("a click copies an address", async () => {
    await browser.click("section td:nth-child(3) button");
    await browser.click("input");
    await browser.send("Input.dispatchKeyEvent", { type: "keyDown", commands: ["selectAll", "paste"] });
    assert.equal(await browser.evaluate('document.querySelector("input").value'), "10.77.39.13");
  });

  assert.deepEqual(browser.errors, []);
});
