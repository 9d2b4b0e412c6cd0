/**
 * One end of a checksummed TCP transfer, as a program that knows nothing of HIP:
 *
 *   receive ADDRESS
 *   send ADDRESS PORT BYTES BYTES_PER_SECOND   (stops early when standard input closes)
 *
 * Each ends by printing a line of JSON with what it saw.
 */
import { createHash, randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

const BLOCK_BYTES = 256 * 1024;
const MIN_BLOCK_BYTES = 4096;
const PROGRESS_INTERVAL = 100;
const LEAST_STALL = 1000;

async function receive(hostname: string): Promise<void> {
  using listener = Deno.listen({ hostname, port: 0 });
  console.log(`port ${listener.addr.port}`);
  using connection = await listener.accept();
  const [hash, block, start] = [createHash("sha256"), new Uint8Array(BLOCK_BYTES), performance.now()];
  let [bytes, longestStall, last, reported] = [0, 0, start, -Infinity];
  const stalls: { from: number; to: number }[] = [];
  for (let length; (length = await connection.read(block)) !== null;) {
    hash.update(block.subarray(0, length));
    bytes += length;
    const now = performance.now();
    longestStall = Math.max(longestStall, now - last);
    if (now - last > LEAST_STALL) stalls.push({ from: Date.now() - (now - last), to: Date.now() });
    last = now;
    if (now - reported < PROGRESS_INTERVAL) continue;
    reported = now;
    console.log(`received ${bytes}`);
  }
  console.log(JSON.stringify({ bytes, sha256: hash.digest("hex"), elapsed: last - start, longestStall, stalls }));
}

async function send(hostname: string, port: number, total: number, rate: number): Promise<void> {
  Deno.stdin.read(new Uint8Array(1)).then(() => total = 0);
  using connection = await Deno.connect({ hostname, port });
  // A block every 10 ms, unless that would be a trickle of tiny packets.
  const blockBytes = Math.ceil(Math.min(BLOCK_BYTES, Math.max(MIN_BLOCK_BYTES, rate / 100)));
  const [hash, block] = [createHash("sha256"), randomBytes(blockBytes)];
  let [bytes, due] = [0, performance.now()];
  while (bytes < total) {
    // No two blocks are alike, so one that is repeated or out of place changes the checksum.
    block.writeDoubleBE(bytes);
    const part = block.subarray(0, Math.min(block.length, total - bytes));
    hash.update(part);
    for (let sent = 0; sent < part.length;) sent += await connection.write(part.subarray(sent));
    bytes += part.length;
    due = Math.max(due, performance.now() - PROGRESS_INTERVAL) + 1000 * part.length / rate;
    if (due > performance.now()) await sleep(due - performance.now());
  }
  await connection.closeWrite();
  await connection.read(block);
  console.log(JSON.stringify({ bytes, sha256: hash.digest("hex") }));
}

const [role, address, port, total, rate] = Deno.args;
await (role === "receive" ? receive(address) : send(address, Number(port), Number(total), Number(rate)));
Deno.exit();
