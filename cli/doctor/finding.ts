export type Check =
  | "configuration"
  | "key"
  | "privileges"
  | "tun"
  | "programs"
  | "port"
  | "websocket"
  | "offloads"
  | "libcrypto"
  | "routes"
  | "guard"
  | "host"
  | "firewall"
  | "gateway"
  | "subnets"
  | "addresses"
  | "lsi"
  | "bus"
  | "dns"
  | "rendezvous"
  | "udp"
  | "ipv6"
  | "nat64"
  | "mapping"
  | "nat"
  | "mtu"
  | "network"
  | "policy"
  | "callers"
  | "identity"
  | "peers";

/** With "fail", something that is configured cannot work. With "warn", it works less well than it could. */
export interface Finding {
  readonly check: Check;
  readonly level: "ok" | "warn" | "fail" | "skip";
  readonly text: string;
  readonly fix: string | null;
}

export const ok = (check: Check, text: string): Finding => ({ check, level: "ok", text, fix: null });
export const warn = (check: Check, text: string, fix: string): Finding => ({ check, level: "warn", text, fix });
export const fail = (check: Check, text: string, fix: string): Finding => ({ check, level: "fail", text, fix });
export const skip = (check: Check, text: string, fix: string): Finding => ({ check, level: "skip", text, fix });

/** Makes a finding of a message that reads "cause; fix". One without a fix gets `otherwise`. */
export function explained(make: typeof fail, check: Check, message: string, otherwise: string): Finding {
  const [, text = message, fix = otherwise] = /^(.*?); (.*)$/s.exec(message) ?? [];
  return make(check, text, fix);
}
