import { locate, located } from "../../../shared/bus/contract/resolver.ts";
import { generateHostKey, type HostIdentity } from "../../../shared/crypto/identity.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { hipDataOf } from "./dns.ts";
import { Network } from "./network.ts";
import { type Configuration, Node } from "./node.ts";
import { dig, diskOf, dnsOf } from "./resolver.ts";
import { twoHosts } from "./stories.ts";

export const UPSTREAM = "192.0.2.53";

/** A host that runs only its resolver, and the DNS server that its resolv.conf names. */
export function resolverAlone(settings: Configuration = {}) {
  const net = new Network({});
  const services = { forwarder: null, signaling: null, mobility: null };
  const alice = new Node(net, "alice", { addresses: ["192.0.2.1"], settings, services });
  const { files } = diskOf(alice);
  files.resolvConf = `nameserver ${UPSTREAM}\n`;
  const told = alice.bus.record(located);
  net.runFor(2);

  /** Asks as signaling does, and returns the complete answer with its destinations as text. */
  function whereIs(peer: Hit) {
    const earlier = told.length;
    alice.bus.send(locate, { peer });
    const answer = () => told.slice(earlier).find((body) => body.peer === peer && body.complete);
    net.runUntil(() => !!answer(), seconds(20));
    const text = (list: { address: string; port?: number }[]) =>
      list.map((d) => d.address + (d.port ? ` ${d.port}` : ""));
    return { addresses: text(answer()!.addresses), servers: text(answer()!.servers) };
  }

  return { net, alice, files, told, whereIs, dns: dnsOf(net).server(UPSTREAM) };
}

export const newIdentity = (): HostIdentity => generateHostKey("ecdsa-p256").identity(2);

/** Bob lists Alice. She does not list him, and has just looked his name up. */
export function knownByDnsAlone() {
  const story = twoHosts();
  const { net, alice, bob } = story;
  alice.removePeer(bob);
  diskOf(alice).files.resolvConf = `nameserver ${UPSTREAM}\n`;
  dnsOf(net).server(UPSTREAM).add("bob.example.net", "HIP", hipDataOf(bob.key.identity(2)))
    .add("bob.example.net", "A", bob.address);
  net.runFor(10);
  dig(alice, "AAAA", "bob.example.net");
  return story;
}
