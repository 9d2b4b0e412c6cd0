import { PeerList } from "../../shared/config/peer_list.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { isPrivate } from "../../shared/net/hearsay.ts";
import { type Hit, isHit } from "../../shared/net/hit.ts";
import { type IpAddress, ipFamily, parseIp } from "../../shared/net/ip.ts";
import { formatEndpoint, HIP_UDP_PORT } from "../../shared/net/path.ts";
import { shellWord } from "../../shared/runtime/shell_word.ts";

const MOST_ADDRESSES = 4;
const CONTAINER_BRIDGE = /^(docker|br-|virbr|lxcbr|lxdbr|podman|cni)/;

type Interfaces = readonly Pick<Deno.NetworkInterfaceInfo, "name" | "address">[];

export interface Invitation {
  /** The `hipnet add` line that lists this host on another. */
  readonly line: string;
  /** The lines that list its servers, which `line` takes to be known there. */
  readonly servers: readonly string[];
  readonly warning?: string;
}

const addLine = (...words: string[]): string => ["hipnet add", ...words.map(shellWord)].join(" ");

function ownAddresses(interfaces: Interfaces, device: string): IpAddress[] {
  const usable = interfaces.flatMap(({ name, address: text }) => {
    const address = parseIp(text);
    const local = !address || /^(127\.|169\.254\.|::1$|fe[89ab].:)/.test(address) || isHit(address);
    return local || name === device ? [] : [{ address, bridge: CONTAINER_BRIDGE.test(name) }];
  });
  const real = usable.filter(({ bridge }) => !bridge);
  return (real.length > 0 ? real : usable).map(({ address }) => address).sort((a, b) => ipFamily(a) - ipFamily(b));
}

/** A private address is given only for want of a better way, since on another network it leads to some other host. */
export function invitationOf(
  hit: Hit,
  settings: Settings,
  interfaces: Interfaces = Deno.networkInterfaces(),
): Invitation {
  const { port, forwarder, transport, rendezvous, mobility } = settings;
  const name = Deno.hostname().split(".")[0].replace(/[^\w-]|^[_-]+/g, "").slice(0, 63) || "host";
  const servers = rendezvous.register_with.flatMap((server) => PeerList.of(settings).byName(server) ?? []);
  const own = ownAddresses(interfaces, forwarder.device);
  const hasOtherWay = servers.length + mobility.announce.length > 0;
  const addresses = own.filter((address) => !hasOtherWay || !isPrivate(address))
    .map((address) => port === HIP_UDP_PORT || transport === "ip" ? address : formatEndpoint({ address, port }));
  const words = [...mobility.announce, ...addresses].slice(0, MOST_ADDRESSES);
  return {
    line: addLine(name, hit, ...words, ...servers.flatMap((server) => ["--via", server.name])),
    servers: servers.map((server) => addLine(server.name, server.hit, ...server.addresses)),
    warning: hasOtherWay || own.some((address) => !isPrivate(address)) || own.length === 0
      ? undefined
      : "this host has only private addresses, which work from the same network alone; to be reached behind a NAT, " +
        'join a network with "hipnet join", or name a relay in register_with under [rendezvous]',
  };
}

/** All of it, as lines to paste into a shell, each indented but the first. */
export function invitation(hit: Hit, settings: Settings): string {
  const { line, servers, warning } = invitationOf(hit, settings);
  return [...servers, line, ...warning ? [`# ${warning}`] : []].join("\n  ");
}
