import type { Settings } from "../../shared/config/settings.ts";
import { type Hit, isHit } from "../../shared/net/hit.ts";
import { ipFamily, parseIp } from "../../shared/net/ip.ts";
import { formatEndpoint, HIP_UDP_PORT } from "../../shared/net/path.ts";

const MOST_ADDRESSES = 4;
const CONTAINER_BRIDGE = /^(docker|br-|virbr|lxcbr|lxdbr|podman|cni)/;

/** The `hipnet add` line that lists this host on another. */
export function invitation(hit: Hit, { port, forwarder, transport }: Settings): string {
  const name = Deno.hostname().split(".")[0].replace(/[^\w-]|^[_-]+/g, "").slice(0, 63) || "host";
  const usable = Deno.networkInterfaces().flatMap(({ name, address: text }) => {
    const address = parseIp(text);
    const local = !address || /^(127\.|169\.254\.|::1$|fe[89ab].:)/.test(address) || isHit(address);
    return local || name === forwarder.device ? [] : [{ address, bridge: CONTAINER_BRIDGE.test(name) }];
  });
  const real = usable.filter(({ bridge }) => !bridge);
  const words = (real.length > 0 ? real : usable)
    .map(({ address }) => address)
    .sort((a, b) => ipFamily(a) - ipFamily(b))
    .slice(0, MOST_ADDRESSES)
    .map((address) => port === HIP_UDP_PORT || transport === "ip" ? address : formatEndpoint({ address, port }))
    // Brackets are a pattern to the shell.
    .map((word) => word.startsWith("[") ? `'${word}'` : word);
  return ["hipnet add", name, hit, ...words].join(" ");
}
