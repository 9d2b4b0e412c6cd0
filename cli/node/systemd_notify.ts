/** Lets `systemctl start` return, if systemd has started this process and waits for it (sd_notify(3)). */
export async function notifySystemd(): Promise<void> {
  const path = Deno.env.get("NOTIFY_SOCKET")?.replace(/^@/, "\0");
  if (!path) return;
  // An abstract address needs no directory that can be written.
  const socket = Deno.listenDatagram({ transport: "unixpacket", path: `\0hipnet-${crypto.randomUUID()}` });
  try {
    await socket.send(new TextEncoder().encode("READY=1"), { transport: "unixpacket", path });
  } finally {
    socket.close();
  }
}
