import { connect, createServer, type Socket } from "node:net";
import { parseIp } from "../../../../shared/net/ip.ts";
import type { Connection, ConnectionEvents, Tcp } from "../../control/machine.ts";

/** A peer that reads nothing while this much waits for it has failed. */
const MAX_UNSENT_BYTES = 256 * 1024;

function connectionOf(socket: Socket, events: () => ConnectionEvents | undefined): Connection {
  let wanted = true;
  socket.setNoDelay(true);
  socket.on("data", (bytes: Uint8Array) => wanted && events()?.data(bytes));
  socket.on("error", () => socket.destroy());
  socket.on("close", () => wanted && events()?.closed());
  return {
    write: (bytes) => void (socket.writableLength > MAX_UNSENT_BYTES ? socket.destroy() : socket.write(bytes)),
    close(): void {
      wanted = false;
      if (socket.connecting) socket.destroy();
      else socket.destroySoon();
    },
  };
}

/** The kernel's TCP. Unlike `Deno.connect`, node:net can choose the source address, and so the identity. */
export const kernelTcp: Tcp = {
  listen(local, port, accept, failed) {
    const server = createServer((socket) => {
      const peer = parseIp(socket.remoteAddress ?? "");
      const connection = connectionOf(socket, () => events);
      const events: ConnectionEvents | undefined = peer && accept(peer, connection);
      if (!events) socket.destroy();
    });
    server.on("error", (error) => failed(error.message));
    server.listen({ host: local, port });
    return { close: () => void server.close() };
  },
  connect(local, peer, port, events) {
    return connectionOf(connect({ host: peer, port, localAddress: local }, events.opened), () => events);
  },
};
