import { Buffer } from "node:buffer";

const USABLE = ["ssh-rsa", "ssh-dss", "ecdsa-sha2-nistp256", "ecdsa-sha2-nistp384"];
const KEY_TYPE = /(?:sk-)?(?:ssh-(?:rsa|dss|ed25519)|ecdsa-sha2-nistp\d{3})/;

/** What to do with a file of OpenSSH's, if the text is one. FILE stands for its path. */
export function adviceOnOpenSsh(text: string): string | undefined {
  if (RegExp(`^\\s*${KEY_TYPE.source}\\S* AAAA`).test(text)) {
    return "it is an OpenSSH public key; name the private one, which has no .pub";
  }
  const body = /-----BEGIN OPENSSH PRIVATE KEY-----([^-]*)/.exec(text)?.[1];
  if (body === undefined) return undefined;
  // The public key comes first, and is never encrypted.
  const type = KEY_TYPE.exec(Buffer.from(body, "base64").toString("latin1"))?.[0];
  if (!type || !USABLE.includes(type)) {
    return `it is an OpenSSH key of ${type ? `type ${type}` : "an unknown type"}, which cannot work, since HIP has ` +
      'only ECDSA P-256 and P-384, RSA and DSA; "hipnet keygen" makes a key';
  }
  return "it is in OpenSSH's own form; convert a copy, and name that in key: " +
    'install -m 600 FILE FILE.pem && ssh-keygen -p -N "" -m PKCS8 -f FILE.pem';
}
