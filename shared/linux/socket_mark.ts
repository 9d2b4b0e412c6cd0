/** The socket option, at level SOL_SOCKET. */
export const SO_MARK = 36;

/**
 * The firewall mark (SO_MARK) on every HIP and ESP packet that the forwarder sends. A route lookup for those packets
 * must carry it too. It avoids the bits that TPROXY setups, Kubernetes and Tailscale commonly test.
 */
export const SOCKET_MARK = 0x68;
