/**
 * An nftables table that keeps HITs and LSIs off every interface but the TUN device and loopback, in both directions.
 * It is written over netlink, so the `nft` program is not needed; `nft list table inet hipnet_hip0` shows it.
 */
import { concatBytes } from "@noble/hashes/utils.js";
import { AF_INET, AF_INET6 } from "../../../../shared/linux/libc.ts";
import {
  attribute,
  encodeMessage,
  nested,
  NLM_F_ACK,
  NLM_F_APPEND,
  NLM_F_CREATE,
  NLM_F_REQUEST,
} from "../../../../shared/linux/netlink.ts";
import { NetlinkSocket } from "../../../../shared/linux/netlink_socket.ts";
import { type IpAddress, ipToBytes } from "../../../../shared/net/ip.ts";
import { u32 } from "../../../../shared/wire/bytes.ts";
import { Ipv4, Ipv6 } from "../../packet/headers.ts";

const NETLINK_NETFILTER = 12;
const NFTABLES = 10;
const NFPROTO_INET = 1;
const Batch = { BEGIN: 16, END: 17 } as const;
const Nft = { NEWTABLE: 0, DELTABLE: 2, NEWCHAIN: 3, NEWRULE: 6 } as const;
const Meta = { IIF: 4, OIF: 5, NFPROTO: 15 } as const;
const Hook = { INPUT: 1, OUTPUT: 3 } as const;
const Verdict = { DROP: 0, ACCEPT: 1 } as const;
const PRIORITY = -300;
const NETWORK_HEADER = 1;
const LOOPBACK_INDEX = 1;

// Attributes are numbered as in linux/netfilter/nf_tables.h. Every expression works on register 1.
const number = (type: number, value: number): Uint8Array => attribute(type, u32(value));
const data = (type: number, value: Uint8Array): Uint8Array => nested(type, attribute(1, value));
const expression = (name: string, ...fields: Uint8Array[]): Uint8Array =>
  nested(1, attribute(1, name), nested(2, ...fields));

const loadMeta = (key: number): Uint8Array => expression("meta", number(1, 1), number(2, key));
const loadWord = (offset: number): Uint8Array =>
  expression("payload", number(1, 1), number(2, NETWORK_HEADER), number(3, offset), number(4, 4));
const mask = (bits: number): Uint8Array =>
  expression("bitwise", number(1, 1), number(2, 1), number(3, 4), data(4, u32(-1 << 32 - bits)), data(5, u32(0)));
const equals = (value: Uint8Array): Uint8Array => expression("cmp", number(1, 1), number(2, 0), data(3, value));
const verdict = (code: number): Uint8Array =>
  expression("immediate", number(1, 0), nested(2, nested(2, number(1, code))));

type Change = [type: number, flags: number, ...attributes: Uint8Array[]];

export class Guard {
  readonly #table: Uint8Array;

  constructor(device: string) {
    this.#table = attribute(1, `hipnet_${device}`);
  }

  /** Replaces the table in one step. No prefix is longer than 32 bits. */
  install(ifindex: number, prefixes: readonly string[]): void {
    const drops = prefixes.flatMap((prefix) => {
      const [network, length] = prefix.split("/");
      const bytes = ipToBytes(network as IpAddress);
      const [family, header] = bytes.length === 4 ? [AF_INET, Ipv4] : [AF_INET6, Ipv6];
      return [header.SOURCE, header.TARGET].map((offset) => [
        ...[loadMeta(Meta.NFPROTO), equals(Uint8Array.of(family))],
        ...[loadWord(offset), mask(Number(length)), equals(bytes.subarray(0, 4))],
        ...[expression("counter"), verdict(Verdict.DROP)],
      ]);
    });
    const chain = (name: string, hook: number, interfaceKey: number): Change[] => {
      const accepts = [ifindex, LOOPBACK_INDEX].map((index) => [
        ...[loadMeta(interfaceKey), equals(u32(index).reverse())],
        verdict(Verdict.ACCEPT),
      ]);
      const hooked = nested(4, number(1, hook), number(2, PRIORITY));
      return [
        [Nft.NEWCHAIN, NLM_F_CREATE, attribute(3, name), hooked, attribute(7, "filter")],
        ...[...accepts, ...drops].map((rule): Change => [
          Nft.NEWRULE,
          NLM_F_CREATE | NLM_F_APPEND,
          attribute(2, name),
          nested(4, ...rule),
        ]),
      ];
    };
    this.#apply("install the nftables guard", [
      [Nft.NEWTABLE, NLM_F_CREATE],
      ...chain("input", Hook.INPUT, Meta.IIF),
      ...chain("output", Hook.OUTPUT, Meta.OIF),
    ]);
  }

  remove(): void {
    this.#apply("remove the nftables guard", []);
  }

  /** Removes the table, whether it exists or not, and then makes the changes. */
  #apply(action: string, more: Change[]): void {
    const changes: Change[] = [[Nft.NEWTABLE, NLM_F_CREATE], [Nft.DELTABLE, 0], ...more];
    const bracket = (type: number): Uint8Array =>
      encodeMessage({ type, flags: NLM_F_REQUEST, sequence: 0, payload: Uint8Array.of(0, 0, 0, NFTABLES) });
    const messages = changes.map(([type, flags, ...attributes], i) =>
      encodeMessage({
        type: NFTABLES << 8 | type,
        flags: flags | NLM_F_REQUEST | (i === changes.length - 1 ? NLM_F_ACK : 0),
        sequence: i + 1,
        payload: concatBytes(Uint8Array.of(NFPROTO_INET, 0, 0, 0), this.#table, ...attributes),
      })
    );
    const netlink = new NetlinkSocket(NETLINK_NETFILTER);
    try {
      netlink.exchange(action, concatBytes(bracket(Batch.BEGIN), ...messages, bracket(Batch.END)), changes.length);
    } finally {
      netlink.close();
    }
  }
}
