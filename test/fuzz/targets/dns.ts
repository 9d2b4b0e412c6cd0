import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import dnsPacket, { type Answer, type RecordType } from "dns-packet";
import { generateHostKey } from "../../../shared/crypto/identity.ts";
import { hitOfRecord, parseHiphiRecord, parseHipRecord, parseHiprvsRecord } from "../../../shared/dns/hip_record.ts";
import { parseMessage, recordTypes } from "../../../shared/dns/message.ts";
import { frame, unframe } from "../../../shared/dns/stream.ts";
import { concat, u8 } from "../../../shared/wire/bytes.ts";
import { hipDataOf, wireName } from "../../sim/rig/dns.ts";
import { Network } from "../../sim/rig/network.ts";
import { Node } from "../../sim/rig/node.ts";
import { dnsOf, resolversOf } from "../../sim/rig/resolver.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const NAME = "bob.example.net";

/** Messages and the records in them, as the parsers see them. */
export const dnsRecords: Target = {
  sessionLength: 5000,
  start(random) {
    const identity = generateHostKey("ecdsa-p256", random.bytes).identity(2);
    const records = [
      ["UNKNOWN_55", hipDataOf(identity, "hub.example.net", "b.example.org")],
      ["UNKNOWN_65280", concat(u8(0, 3), identity.bytes.subarray(2))],
      ["UNKNOWN_65281", concat(u8(1, 3), wireName("hub.example.net"))],
      ["UNKNOWN_65281", u8(1, 1, 192, 0, 2, 1)],
      ["CNAME", "other.example.net"],
      ["AAAA", identity.hit],
      ["SOA", { mname: "ns", rname: "root", minimum: 30 }],
    ].map(([type, data]) =>
      ({ name: NAME, type, ttl: 60, data: data instanceof Uint8Array ? Buffer.from(data) : data }) as Answer
    );
    const opt = { type: "OPT", name: ".", udpPayloadSize: 1232 } as Answer;
    const seeds = records.map((record) =>
      dnsPacket.encode({
        type: "response",
        questions: [{ name: NAME, type: "A" }],
        answers: [record],
        additionals: [opt],
      })
    );
    return {
      next: () => mutate(random, seeds),
      feed(bytes) {
        const framed: Uint8Array[] = [];
        unframe((message) => framed.push(message))(frame(bytes));
        const message = parseMessage(framed[0]);
        for (const { type, data, decode } of message ? [...message.answers, ...message.authorities] : []) {
          decode();
          parseHiprvsRecord(data);
          const record = type === recordTypes.HIP ? parseHipRecord(data) : parseHiphiRecord(data);
          if (record) hitOfRecord(record, [2, 1]);
        }
        return message !== undefined;
      },
    };
  },
};

/** The whole resolver, between programs that ask badly and an upstream server that answers badly. */
export const dnsResolver: Target = {
  sessionLength: 200,
  inputs: 100_000,
  start(random) {
    const net = new Network({ seed: random.uint32() });
    const services = { forwarder: null, signaling: null, mobility: null };
    const node = new Node(net, "alice", {
      addresses: ["192.0.2.1"],
      settings: { dns: { upstream: ["192.0.2.53"] } },
      services,
    });
    const identity = generateHostKey("ecdsa-p256", random.bytes).identity(2);
    const upstream = dnsOf(net).server("192.0.2.53").add("www.example.net", "CNAME", NAME, 1)
      .add(NAME, "UNKNOWN_55", hipDataOf(identity, "hub.example.net"), 1).add(NAME, "A", "192.0.2.7", 1)
      .add("hub.example.net", "AAAA", "2001:db8::7", 1);
    const serve = upstream.serve.bind(upstream);
    upstream.serve = (query, protocol, send) => {
      assert.ok(parseMessage(query)?.question, "the resolver sent a malformed query");
      try {
        serve(query, protocol, send);
      } catch {
        // The simulated server cannot spell every name that a query may hold, and then stays silent.
      }
    };
    upstream.tamper = (answer) => random.chance(0.5) ? [mutate(random, [answer]), answer] : undefined;
    const questions = [["A", NAME], ["AAAA", "www.example.net"], ["MX", NAME], ["A", "x.hip.internal"], [
      "PTR",
      "1.0.19.198.in-addr.arpa",
    ]];
    const seeds = questions.map(([type, name]) =>
      dnsPacket.encode({ id: 7, flags: dnsPacket.RECURSION_DESIRED, questions: [{ type: type as RecordType, name }] })
    );
    net.runFor(2);
    return {
      next: () => random.chance(0.5) ? random.pick(seeds) : mutate(random, seeds),
      feed(query) {
        const answers: (Uint8Array | undefined)[] = [];
        resolversOf(node)[0].server.receive(query, random.pick(["udp", "tcp"]), (answer) => answers.push(answer));
        net.runFor(20_000);
        assert.equal(answers.length, 1);
        return answers[0] !== undefined && parseMessage(answers[0])?.rcode === 0;
      },
    };
  },
};
