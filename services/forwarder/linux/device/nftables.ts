/** Writes nftables tables, and compares them with the kernel's, over netlink. The `nft` program is not needed. */
import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import {
  attribute,
  decodeAttributes,
  encodeMessage,
  groupMask,
  listAttributes,
  nested,
  NLM_F_ACK,
  NLM_F_APPEND,
  NLM_F_CREATE,
  NLM_F_DUMP,
  NLM_F_REQUEST,
  readString,
} from "../../../../shared/linux/netlink.ts";
import { NetlinkSocket } from "../../../../shared/linux/netlink_socket.ts";
import { concat, u32 } from "../../../../shared/wire/bytes.ts";
import type { Expression, NftChain, NftRule, NftTable } from "./nft_expressions.ts";

const NETLINK_NETFILTER = 12;
const NFNLGRP_NFTABLES = 7;
const NFTABLES = 10;
/** `struct nfgenmsg` for the family `inet`. */
const INET_HEADER = Uint8Array.of(1, 0, 0, 0);
const Batch = { BEGIN: 16, END: 17 } as const;
const Nft = { NEWTABLE: 0, GETTABLE: 1, DELTABLE: 2, NEWCHAIN: 3, GETCHAIN: 4, NEWRULE: 6, GETRULE: 7 } as const;
/** Tables, chains and rules all name their table in this attribute. */
const TABLE_NAME = 1;
const TABLE_FLAGS = 2;
const Chain = { NAME: 3, HOOK: 4, POLICY: 5, TYPE: 7 } as const;
const Rule = { CHAIN: 2, EXPRESSIONS: 4 } as const;
const Expr = { ELEMENT: 1, NAME: 1, DATA: 2 } as const;
const hooks = { prerouting: 0, input: 1, forward: 2, output: 3, postrouting: 4 } as const;
const POLICY_ACCEPT = 1;

type Attributes = Map<number, Uint8Array>;
type Change = [type: number, flags: number, ...attributes: Uint8Array[]];

const hookFields = ({ hook, priority }: NftChain): Expression["fields"] => ({ 1: u32(hooks[hook]), 2: u32(priority) });

function encodeFields(type: number, fields: Expression["fields"]): Uint8Array {
  return nested(type, ...Object.entries(fields).map(([type, value]) => attribute(Number(type), value)));
}

function encodeChain(chain: NftChain): Change[] {
  const { name, type, rules } = chain;
  const element = ({ name, fields }: Expression): Uint8Array =>
    nested(Expr.ELEMENT, attribute(Expr.NAME, name), encodeFields(Expr.DATA, fields));
  const hook = encodeFields(Chain.HOOK, hookFields(chain));
  return [
    [Nft.NEWCHAIN, NLM_F_CREATE, attribute(Chain.NAME, name), hook, attribute(Chain.TYPE, type)],
    ...rules.map((rule): Change => [
      Nft.NEWRULE,
      NLM_F_CREATE | NLM_F_APPEND,
      attribute(Rule.CHAIN, name),
      nested(Rule.EXPRESSIONS, ...rule.map(element)),
    ]),
  ];
}

/** The kernel lists more than it was given, such as a counter's value, so only the given fields are compared. */
function hasFields(listed: Attributes, fields: Expression["fields"]): boolean {
  return Object.entries(fields).every(([type, value]) => listed.get(Number(type))?.join() === value.join());
}

function isRule(listed: Attributes, rule: NftRule): boolean {
  const elements = listAttributes(listed.get(Rule.EXPRESSIONS) ?? new Uint8Array());
  return elements.length === rule.length && rule.every(({ name, fields }, i) => {
    const element = decodeAttributes(elements[i][1]);
    return readString(element.get(Expr.NAME)) === name && hasFields(decodeAttributes(element.get(Expr.DATA)), fields);
  });
}

function hasChain(chains: Attributes[], allRules: Attributes[], chain: NftChain): boolean {
  const listed = chains.find((listed) => readString(listed.get(Chain.NAME)) === chain.name);
  const rules = allRules.filter((listed) => readString(listed.get(Rule.CHAIN)) === chain.name);
  return listed !== undefined && hasFields(listed, { [Chain.POLICY]: u32(POLICY_ACCEPT) }) &&
    hasFields(decodeAttributes(listed.get(Chain.HOOK)), hookFields(chain)) &&
    rules.length === chain.rules.length && chain.rules.every((rule, i) => isRule(rules[i], rule));
}

export class Nftables {
  #socket?: NetlinkSocket;

  /** `changed` is called after anyone has changed any table. */
  constructor(private readonly changed?: () => void) {}

  /** Does the kernel have exactly this table, and is it in force? */
  has({ name, chains }: NftTable): boolean {
    try {
      const [table] = this.#list(Nft.GETTABLE, 0, name);
      const [listed, rules] = [Nft.GETCHAIN, Nft.GETRULE].map((type) => this.#list(type, NLM_F_DUMP, name));
      return hasFields(table, { [TABLE_FLAGS]: u32(0) }) && listed.length === chains.length &&
        chains.every((chain) => hasChain(listed, rules, chain));
    } catch (error) {
      if (error instanceof SystemError) return false;
      throw error;
    }
  }

  /** Replaces the table in one step. */
  install({ name, chains }: NftTable): void {
    this.#replace(name, [[Nft.NEWTABLE, NLM_F_CREATE], ...chains.flatMap(encodeChain)]);
  }

  exists(name: string): boolean {
    try {
      return this.#list(Nft.GETTABLE, 0, name).length > 0;
    } catch (error) {
      if (error instanceof SystemError && error.errno !== Errno.EPERM) return false;
      throw error;
    }
  }

  remove(name: string): void {
    if (this.exists(name)) this.#replace(name, []);
  }

  /** Opened at first use, since the kernel may get nftables only after hipnet has started. */
  #netlink(): NetlinkSocket {
    if (!this.#socket) {
      if (this.changed) new NetlinkSocket(NETLINK_NETFILTER, groupMask([NFNLGRP_NFTABLES])).watch(this.changed);
      this.#socket = new NetlinkSocket(NETLINK_NETFILTER);
    }
    return this.#socket;
  }

  #list(type: number, flags: number, table: string): Attributes[] {
    const query = concat(INET_HEADER, attribute(TABLE_NAME, table));
    return this.#netlink().request("read nftables", NFTABLES << 8 | type, flags, query)
      .map(({ payload }) => decodeAttributes(payload.subarray(INET_HEADER.length)))
      .filter((listed) => readString(listed.get(TABLE_NAME)) === table);
  }

  /** Removes the table, whether it exists or not, and then makes the changes. */
  #replace(table: string, more: Change[]): void {
    const changes: Change[] = [[Nft.NEWTABLE, NLM_F_CREATE], [Nft.DELTABLE, 0], ...more];
    const bracket = (type: number): Uint8Array =>
      encodeMessage({ type, flags: NLM_F_REQUEST, sequence: 0, payload: Uint8Array.of(0, 0, 0, NFTABLES) });
    const messages = changes.map(([type, flags, ...attributes], i) =>
      encodeMessage({
        type: NFTABLES << 8 | type,
        flags: flags | NLM_F_REQUEST | (i === changes.length - 1 ? NLM_F_ACK : 0),
        sequence: i + 1,
        payload: concat(INET_HEADER, attribute(TABLE_NAME, table), ...attributes),
      })
    );
    const batch = concat(bracket(Batch.BEGIN), ...messages, bracket(Batch.END));
    this.#netlink().exchange("write nftables", batch, changes.length);
  }
}
