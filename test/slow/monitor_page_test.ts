import assert from "node:assert/strict";
import { serve } from "../../cli/monitor/http.ts";
import { Picture } from "../../cli/monitor/picture.ts";
import { lacks, Process } from "../e2e/lab/mod.ts";
import { HOSTILE, status } from "../unit/monitor_fixture.ts";

/** The document after three seconds, and the browser's log. It can reach nothing but loopback. */
async function browse(url: string) {
  const profile = Deno.makeTempDirSync();
  const flags = `--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync
    --disable-component-update --enable-logging=stderr --virtual-time-budget=3000 --dump-dom`.split(/\s+/);
  if (Deno.uid() === 0) flags.push("--no-sandbox");
  flags.push(`--user-data-dir=${profile}`, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
  const outcome = await new Process("chromium", ["chromium", ...flags, url]).finish(60_000);
  Deno.removeSync(profile, { recursive: true });
  return outcome;
}

Deno.test("in Chromium the page draws itself, keeps itself current, and shows a hostile name as text", {
  ignore: Boolean(lacks("chromium")),
}, async () => {
  const [first, later] = [new Picture(), new Picture()];
  first.update([status("stale", 0)], 0);
  for (const second of [0, 1, 2]) later.update([status(HOSTILE, 125_000 * second)], 1000 * second);

  // The first request draws the first picture, and every request after it the later one.
  let shown = first;
  const picture = new Proxy(first, {
    get(_, key) {
      queueMicrotask(() => shown = later);
      return Reflect.get(shown, key);
    },
  });
  await using server = serve({ hostname: "127.0.0.1", port: 0 }, picture);
  const { stdout: page, stderr: log } = await browse(`http://127.0.0.1:${(server.addr as Deno.NetAddr).port}/`);

  assert.doesNotMatch(log, /CONSOLE/, "no script failed, and the security policy refused nothing");
  assert.ok(page.includes("<title>hipnet monitor</title>") && !page.includes("stale"));
  assert.ok(page.includes("&lt;img src=x&gt;") && !page.includes("<img"));
  assert.match(page, /<td>1 Mbit\/s<\/td>/);
  assert.match(page, /<polyline class="c\d" points="(\S+ ){3}"/);
  assert.match(page, /class="way used"/);
});
