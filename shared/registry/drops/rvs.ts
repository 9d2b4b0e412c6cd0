/** The HIP packets that a rendezvous server does not pass on. */
export const rvsDrops = {
  "not-registered": "The packet is for a HIT that has no registration here.",
  "not-relayable": "The packet is for a rendezvous client, and is neither I1 nor UPDATE.",
  "wrong-version": "The packet is not of the client's version of HIP.",
  "already-relayed": "The packet has been through a Control Relay, or through four rendezvous servers.",
  "relay-needs-udp": "The packet came over plain IP for a relay's client.",
  "websocket-needs-relay": "The packet came by WebSocket for a rendezvous client, which has no way to answer it.",
  "no-nat-traversal-mode": "An R1 or I2 for or from a relay's client lacks NAT_TRAVERSAL_MODE.",
  "relay-to-from-stranger": "The packet has RELAY_TO, and does not come from a relay's client.",
  "bad-relay-to": "RELAY_TO names an address that this server may not send to on a client's word.",
  "bad-source": "The packet's source, or a FROM in it, is an address that the client may not be told to answer.",
  "too-many-clients": "A registration is not stored, since the table of clients is full.",
  "kv-write-failed": "A registration could not be written to the JetStream KV bucket, or deleted from it.",
} as const;
