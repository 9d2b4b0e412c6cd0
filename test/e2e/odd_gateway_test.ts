import assert from "node:assert/strict";
import { labTest } from "./lab/mod.ts";

labTest("a UPnP gateway cannot lead a host to another machine, or hold it up", async (lab) => {
  const host = await lab.host("alice");
  const program = new URL("host/odd_gateway.ts", import.meta.url).pathname;
  const proxy = "http://127.0.0.3:5000";
  const env = { HTTP_PROXY: proxy, http_proxy: proxy, NO_PROXY: "", no_proxy: "", NODE_USE_ENV_PROXY: "1" };
  const { results, strayRequests } = JSON.parse(await host.run([Deno.execPath(), "run", "-A", program], { env }));
  const foreign = "it names a URL that is not its own []";
  assert.match(results["port taken"], /^mapped to [4-6]\d{4} \[Add Add\]$/);
  assert.deepEqual(results, {
    "port taken": results["port taken"],
    "permanent leases": "mapped to 10500 [Add Add]",
    "all ports taken": "refused with error 718 [Add Add Add Add]",
    "second NAT": "its outer address 100.64.0.9 is private, so there is another NAT beyond it [Add Delete]",
    "loopback outside": "it grants no usable mapping [Add Delete]",
    "foreign location": foreign,
    "disguised location": foreign,
    "foreign control": foreign,
    "foreign base": foreign,
    "redirection": "refused with HTTP status 302 []",
    "foreign answerer": "no answer []",
    "endless": "its answer is too long []",
    "stalled": "its answer takes too long []",
    "not XML": "its answer is not XML []",
  });
  assert.equal(strayRequests, 0);
});
