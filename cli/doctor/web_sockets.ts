import { webSocketUrls } from "../../shared/config/address.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import type { DialOptions } from "../../shared/websocket/dial.ts";
import { type Finding, ok, skip, warn } from "./finding.ts";

const MAX_PROBED = 4;
const PATIENCE: Millis = 1500;

async function probe(url: string, { websocket }: Settings, alsoAt: DialOptions["alsoAt"]): Promise<Finding> {
  const { dial } = await import("../../shared/websocket/dial.ts");
  try {
    const { webSocket, proxy } = await dial(url, { proxy: websocket.proxy, alsoAt, timeout: PATIENCE });
    webSocket.terminate();
    return ok("websocket", `a WebSocket to ${url} opens ${proxy ? `through the proxy ${proxy}` : "without a proxy"}`);
  } catch (error) {
    const fix = "check websocket.listen and the firewall there, and websocket.proxy here if this network has a proxy";
    return warn("websocket", `no WebSocket to ${url}: ${causeOf(error)}`, fix);
  }
}

/** Opens a WebSocket to the first few wss:// addresses of the hubs and the listed peers, as the service would. */
export function checkWebSockets(
  settings: Settings,
  hubAddresses: readonly string[],
  alsoAt?: DialOptions["alsoAt"],
): Promise<Finding[]> {
  const urls = new Set(webSocketUrls([...hubAddresses, ...settings.peers.flatMap(({ addresses }) => addresses)]));
  if (urls.size > 0) return Promise.all([...urls].slice(0, MAX_PROBED).map((url) => probe(url, settings, alsoAt)));
  const fix = "to connect without UDP, set websocket.listen on a hub or a peer, and list its wss:// address";
  return Promise.resolve([skip("websocket", "TCP 443 was not tried, since no hub or peer has a wss:// address", fix)]);
}
