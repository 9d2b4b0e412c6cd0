/** What the hosts of a network show each other: certificates, invitations and letters. */
import { decode } from "../../shared/bus/encoding.ts";
import { claimsOf } from "../../shared/network/authority.ts";
import { LetterPieces } from "../../shared/network/letter_pieces.ts";
import { Letter } from "../../shared/network/letters.ts";
import { notifyTypes } from "../../shared/registry/notifications.ts";
import type { Packet } from "../../shared/wire/packet.ts";
import { NOTIFICATION } from "../../shared/wire/parameters/base.ts";
import { CERT, type Cert, INVITATION } from "../../shared/wire/parameters/network.ts";
import type { ParameterReport } from "./report.ts";

/** An invitation may still be good, so a report that is passed around must not show its secret. */
const WITHHELD = "withheld";

/** Adds what a certificate says to its CERT, and takes the secret out of an INVITATION. */
export function explainParameter(report: ParameterReport): ParameterReport {
  if (report.type === INVITATION.type) return { ...report, value: WITHHELD };
  if (report.type !== CERT.type || report.malformed) return report;
  const cert = report.value as Cert;
  return { ...report, value: { ...cert, member: claimsOf(cert.certificate) } };
}

/** The same for each certificate and secret in a letter. */
function explain(value: unknown, name = ""): unknown {
  if (value instanceof Uint8Array) {
    return name === "secret" ? WITHHELD : name === "certificate" ? claimsOf(value) ?? value : value;
  }
  if (Array.isArray(value)) return value.map((each) => explain(each));
  if (typeof value !== "object" || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, explain(member, name)]));
}

export function isLetter(packet: Packet): boolean {
  return packet.type === "NOTIFY" && packet.get(NOTIFICATION)?.type === notifyTypes.LETTER;
}

/** Joins the letters of a capture. */
export class Letters {
  /** Its time stands still, so only its bounds on size make it forget. */
  readonly #pieces = new LetterPieces({ now: () => 0 });

  /** The letter that this packet completes, if any. */
  read(packet: Packet): object | "malformed" | undefined {
    const whole = this.#pieces.add(`${packet.sender} ${packet.receiver}`, packet.require(NOTIFICATION).data, true);
    if (whole === "refused") return "malformed";
    const decoded = whole && decode(Letter, whole);
    return decoded && ("value" in decoded ? explain(decoded.value) as object : "malformed");
  }
}
