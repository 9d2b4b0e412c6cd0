import { Buffer } from "node:buffer";
import { Process, until } from "../e2e/lab/mod.ts";

const FLAGS = `--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync
  --disable-component-update --no-proxy-server --hide-scrollbars --remote-debugging-port=0`.split(/\s+/);

/** One tab of Chromium, driven by the DevTools protocol. It can reach nothing but loopback. */
export async function openBrowser() {
  const profile = Deno.makeTempDirSync();
  const flags = [...FLAGS, `--user-data-dir=${profile}`, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const process = new Process("chromium", ["chromium", ...flags, ...Deno.uid() === 0 ? ["--no-sandbox"] : []]);
  await process.waitFor(/DevTools listening on \S+\n/, 60_000);
  const socket = new WebSocket(/listening on (\S+)/.exec(process.output)[1]);
  await new Promise((resolve) => socket.onopen = resolve);

  const [waiting, errors] = [[], []];
  socket.onmessage = ({ data }) => {
    const { id, result, error, method, params } = JSON.parse(data);
    if (id !== undefined) error ? waiting[id].reject(new Error(error.message)) : waiting[id].resolve(result);
    if (method === "Log.entryAdded" || method === "Runtime.exceptionThrown") errors.push(JSON.stringify(params));
  };
  const call = (method: string, params = {}, sessionId?: string) => {
    const id = waiting.push(Promise.withResolvers()) - 1;
    socket.send(JSON.stringify({ id, method, params, sessionId }));
    return waiting[id].promise;
  };
  const { targetId } = await call("Target.createTarget", { url: "about:blank" });
  const { sessionId } = await call("Target.attachToTarget", { targetId, flatten: true });
  const send = (method: string, params = {}) => call(method, params, sessionId);
  await Promise.all([
    send("Log.enable"),
    send("Runtime.enable"),
    send("Emulation.setFocusEmulationEnabled", { enabled: true }),
  ]);
  const evaluate = async (expression: string) =>
    (await send("Runtime.evaluate", { expression, returnByValue: true, awaitPromise: true })).result.value;

  return {
    /** Failed scripts, and what the security policy has refused. */
    errors,
    send,
    evaluate,
    shows: (text: string) =>
      until(`the page to show ${text}`, () => evaluate(`document.body?.innerText.includes(${JSON.stringify(text)})`)),
    resize: (width: number) =>
      send("Emulation.setDeviceMetricsOverride", { width, height: 900, deviceScaleFactor: 1, mobile: false }),
    async click(selector: string) {
      const { x, y } = await evaluate(
        `document.querySelector(${JSON.stringify(selector)}).getBoundingClientRect().toJSON()`,
      );
      for (const type of ["mousePressed", "mouseReleased"]) {
        await send("Input.dispatchMouseEvent", { type, x: x + 5, y: y + 5, button: "left", clickCount: 1 });
      }
    },
    async screenshot(path: string) {
      const { data } = await send("Page.captureScreenshot", { captureBeyondViewport: true });
      Deno.writeFileSync(path, Buffer.from(data, "base64"));
    },
    async [Symbol.asyncDispose]() {
      call("Browser.close");
      await process.finish(60_000);
      socket.close();
      Deno.removeSync(profile, { recursive: true });
    },
  };
}
