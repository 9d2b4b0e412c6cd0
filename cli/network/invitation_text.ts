/**
 * An invitation is one word in Bech32m (BIP 350), with the prefix "hipnet". Its first four characters after "hipnet1"
 * hold its length and a check of that, which tells one that was cut off from one that was mistyped.
 */
import { utf8ToBytes } from "@noble/hashes/utils.js";
import { bech32m } from "@scure/base";
import { hitFromBytes, hitToBytes } from "../../shared/net/hit.ts";
import { HitSchema } from "../../shared/net/path.ts";
import { HubAddresses } from "../../shared/network/charter.ts";
import { type Invitation, SECRET_BYTES } from "../../shared/network/invitation.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { concat, Reader, u8 } from "../../shared/wire/bytes.ts";

const PREFIX = "hipnet";
const ALPHABET = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const FORMAT = 1;
const FOR_A_HUB = 1;
const LENGTH_WORDS = 4;
const CHECKSUM_WORDS = 6;

/** A number as three words of five bits, and a fourth that changes when any one of them does. */
function lengthWords(length: number): number[] {
  const [high, middle, low] = [length >> 10, length >> 5 & 31, length & 31];
  return [high, middle, low, (high + 3 * middle + 5 * low + 1) % 32];
}

function isCutOff(data: string): boolean {
  if (data.length < LENGTH_WORDS) return true;
  const words = [...data.slice(0, LENGTH_WORDS)].map((letter) => ALPHABET.indexOf(letter));
  const length = words[0] << 10 | words[1] << 5 | words[2];
  return String(lengthWords(length)) === String(words) && data.length < LENGTH_WORDS + length + CHECKSUM_WORDS;
}

export function formatInvitation({ network, hub, addresses, secret, forHub }: Invitation): string {
  const head = [u8(FORMAT, forHub ? FOR_A_HUB : 0), hitToBytes(network), hitToBytes(hub), secret];
  const words = bech32m.toWords(concat(...head, utf8ToBytes(addresses.join(" "))));
  return bech32m.encode(PREFIX, [...lengthWords(words.length), ...words], false);
}

/** Ignores what chat programs add: spaces, line breaks, quotes, hyphens, and marks of quotation or emphasis. */
export function parseInvitation(written: string): Invitation {
  const refuse = (cause: string): never => {
    throw new UserError(`the invitation ${cause}`, 2);
  };
  const text = written.replace(/[^\p{L}\p{N}]/gu, "").toLowerCase().replace(/^(sudo)?hipnetjoin/, "");
  if (!text.startsWith(`${PREFIX}1`)) refuse(`does not start with "${PREFIX}1"; copy all that "hipnet invite" printed`);
  const decoded = bech32m.decodeUnsafe(text, false);
  if (!decoded) {
    if (isCutOff(text.slice(PREFIX.length + 1))) refuse("is cut off; copy it again, to its end");
    return refuse("is mistyped: its checksum does not match; copy it again");
  }
  try {
    const reader = new Reader(bech32m.fromWords(decoded.words.slice(LENGTH_WORDS)));
    if (reader.u8() !== FORMAT) refuse("is from a newer hipnet; upgrade this host");
    const forHub = (reader.u8() & FOR_A_HUB) !== 0;
    const [network, hub] = [0, 1].map(() => HitSchema.parse(hitFromBytes(reader.take(16))));
    const secret = reader.take(SECRET_BYTES);
    const addresses = HubAddresses.parse(new TextDecoder().decode(reader.rest()).split(" "));
    return { network, hub, addresses, secret, forHub };
  } catch (error) {
    if (error instanceof UserError) throw error;
    return refuse('was not made by "hipnet invite"');
  }
}
