import { Buffer } from "node:buffer";
import { locate, located, setLsis } from "../../shared/bus/contract/resolver.ts";
import { associationChanged } from "../../shared/bus/contract/signaling.ts";
import { decode, encode } from "../../shared/bus/encoding.ts";
import { curves } from "../../shared/crypto/curves.ts";
import { Directory, INTERNAL_DOMAIN } from "../../shared/dns/directory.ts";
import type { DnsHost } from "../../shared/dns/dns_host.ts";
import { encodeMessage, flagBits, makeQuestion, parseMessage, recordTypes } from "../../shared/dns/message.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Counters } from "../../shared/runtime/counters.ts";

const NAME = "host.invalid";
const ADDRESS = "192.0.2.1" as IpAddress;

/** A made-up server for which every name has an A record, and a HIP record whose key is the curve's generator. */
function madeUpDns(queue: (() => void)[]): DnsHost {
  const key = curves.p256.Point.BASE.toBytes(false).subarray(1);
  const hip = Buffer.concat([Buffer.of(0, 3, 0, key.length), key, Buffer.from("\x03rvs\x07invalid\0")]);
  return {
    read: (file) => file === "resolvConf" ? `nameserver ${ADDRESS}` : "",
    ask(_server, _protocol, query, { receive }): () => void {
      const { id, question } = parseMessage(query)!;
      const name = question!.name;
      const answers = [{ name, type: "HIP", data: hip }, { name, type: "A", data: ADDRESS }] as const;
      const authorities = [{ name, type: "SOA", data: { mname: name, rname: name } }] as const;
      const answer = encodeMessage({
        id,
        flags: flagBits.QR,
        question,
        answers: [...answers],
        authorities: [...authorities],
      });
      queue.push(() => receive(answer));
      return () => {};
    },
  };
}

/**
 * Resolves a made-up name in memory. V8 and zod compile code when it first runs, which would otherwise add some 40 ms to
 * the first connection by name.
 */
export function warmUp(service: Context): void {
  const { clock, settings } = service;
  const random = (length: number): Uint8Array => service.random(length);
  const queue: (() => void)[] = [];
  const dns = { ...settings.dns, require_dnssec: false };
  const context = { clock, random, settings: { ...settings, dns }, counters: new Counters() };
  const tell = (peer: Hit): void => {
    decode(locate.body, encode(locate.body, { peer }));
    const path = { remote: { address: ADDRESS, port: 0 } };
    const terms = { dhGroup: 0, espSuite: 0, signalingMode: "default", rekeys: 0 } as const;
    const session = { ...terms, exchange: "", initiator: true, path, pairs: [{ pair: 0, path }], announced: [] };
    decode(
      associationChanged.body,
      encode(associationChanged.body, { local: peer, peer, state: "ESTABLISHED", session }),
    );
    encode(setLsis.body, { lsis: [{ hit: peer, lsi: ADDRESS }] });
    encode(located.body, { peer, name: NAME, addresses: [{ address: ADDRESS }], servers: [], complete: true });
  };
  new Directory(context, madeUpDns(queue)).resolve(NAME, (found) => "hosts" in found && tell(found.hosts[0].hit));
  for (const deliver of queue) deliver();
}

/** Does the same for the sockets, by one question that the local server answers by itself. */
export function warmUpSockets(dns: DnsHost, listening: Endpoint): void {
  const query = encodeMessage({ id: 0, flags: 0, question: makeQuestion(INTERNAL_DOMAIN, recordTypes.A) });
  const close = dns.ask(listening, "udp", query, { receive: () => close(), fail: () => close() });
}
