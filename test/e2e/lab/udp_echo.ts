import type { Host } from "../../../cli/sandbox/host.ts";

const PORT = 7007;

const SERVER = `
  const socket = Deno.listenDatagram({ transport: "udp", hostname: "::", port: ${PORT} });
  console.log("listening");
  for (;;) await socket.send(...await socket.receive(new Uint8Array(65536)));`;

const CLIENT = `
  const [hostname, ...sizes] = Deno.args;
  const socket = Deno.listenDatagram({ transport: "udp", hostname: "::", port: 0 });
  const sent = sizes.map((size) => crypto.getRandomValues(new Uint8Array(Number(size))));
  for (const datagram of sent) await socket.send(datagram, { transport: "udp", hostname, port: ${PORT} });
  for (const datagram of sent) {
    const [echo] = await socket.receive(new Uint8Array(65536));
    if (echo.join() !== datagram.join()) throw new Error(echo.length + " other bytes came for " + datagram.length);
  }`;

const deno = (script: string) => [Deno.execPath(), "eval", "--no-config", "--unstable-net", script];

/** Sends datagrams of these sizes at once to an IPv6 address of `to`. Throws unless all come back, unchanged and in order. */
export async function udpEcho(from: Host, to: Host, address: string, sizes: number[]): Promise<void> {
  const server = to.spawn(deno(SERVER));
  await server.waitFor(/listening/);
  await from.run([...deno(CLIENT), address, ...sizes.map(String)], { timeout: 20_000 });
  await server.stop();
}
