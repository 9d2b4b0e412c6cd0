import type { Target } from "./target.ts";
import { busMessages } from "./targets/bus_messages.ts";
import { captureFiles } from "./targets/capture_files.ts";
import { dnsRecords, dnsResolver } from "./targets/dns.ts";
import { nat64Prefixes, portMapping, upnp } from "./targets/edge.ts";
import { esp } from "./targets/esp.ts";
import { datagrams, espPayloads, routedFrames, routedPayloads, tun } from "./targets/forwarder.ts";
import { hipPackets } from "./targets/hip_packets.ts";
import { netlink } from "./targets/netlink.ts";
import { letters, networkDocuments, networkFiles } from "./targets/networks.ts";
import { hybridExchanges, pieces } from "./targets/pieces.ts";
import { signaling } from "./targets/signaling.ts";
import { webSocket } from "./targets/websocket.ts";

export const targets: Readonly<Record<string, Target>> = {
  "hip-packets": hipPackets,
  "signaling": signaling,
  "pieces": pieces,
  "hybrid-exchanges": hybridExchanges,
  "esp": esp,
  "esp-payloads": espPayloads,
  "datagrams": datagrams,
  "tun": tun,
  "websocket": webSocket,
  "routed-frames": routedFrames,
  "routed-payloads": routedPayloads,
  "netlink": netlink,
  "nat64-prefixes": nat64Prefixes,
  "port-mapping": portMapping,
  "upnp": upnp,
  "dns-records": dnsRecords,
  "dns-resolver": dnsResolver,
  "network-documents": networkDocuments,
  "network-files": networkFiles,
  "letters": letters,
  "pcap": captureFiles,
  "bus-messages": busMessages,
};
