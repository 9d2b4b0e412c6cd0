import { equalBytes } from "@noble/ciphers/utils.js";
import {
  ECHO_REQUEST_SIGNED,
  ECHO_REQUEST_UNSIGNED,
  ECHO_RESPONSE_SIGNED,
  ECHO_RESPONSE_UNSIGNED,
} from "../../../shared/wire/parameters/base.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";

/** The responses that a packet's echo requests call for (RFC 7401 §5.2.20, §5.2.21). */
export function echoesOf(request: Parameters): { signed: Tlv[]; unsigned: Tlv[] } {
  return {
    signed: request.all(ECHO_REQUEST_SIGNED).slice(0, 1).map(ECHO_RESPONSE_SIGNED.of),
    unsigned: request.all(ECHO_REQUEST_UNSIGNED).map(ECHO_RESPONSE_UNSIGNED.of),
  };
}

export function isEchoed(nonce: Uint8Array, response: Parameters): boolean {
  const echoes = [...response.all(ECHO_RESPONSE_SIGNED), ...response.all(ECHO_RESPONSE_UNSIGNED)];
  return echoes.some((echo) => equalBytes(echo, nonce));
}
