/** `STATE_DIR COUNT ADDRESS`: gives a node's rvs so many registrations, by the message that signaling sends for each. */
import { setTimeout as sleep } from "node:timers/promises";
import { setClient } from "../../../shared/bus/contract/signaling.ts";
import { encode } from "../../../shared/bus/encoding.ts";
import { openConnection } from "../../../shared/bus/nats.ts";
import { subjectOf } from "../../../shared/bus/subjects.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { minutes } from "../../../shared/runtime/clock.ts";
import { StateDirectory } from "../../../shared/process/state_directory.ts";
import { clientHit, SINK_PORT } from "./clients.ts";

const [state, count, address] = Deno.args;
const credential = new StateDirectory(state).credential("signaling").read()!;
const connection = await openConnection(credential, "signaling");
for (let n = 0; n < Number(count); n++) {
  const body = encode(setClient.body, {
    client: clientHit(n),
    types: ["rendezvous"],
    lifetime: minutes(60),
    path: { remote: { address: address as IpAddress, port: SINK_PORT } },
    integrity: { hash: "sha384", key: crypto.getRandomValues(new Uint8Array(48)) },
  });
  connection.publish(subjectOf(credential.node, setClient), body);
  if (n % 100 === 99) await sleep(25);
}
await connection.flush();
await connection.close();
