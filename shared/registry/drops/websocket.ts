/** What the websocket service discards. A message holds one datagram or several. */
export const webSocketDrops = {
  "websocket-closed": "A message was to go on a connection that is not open.",
  "websocket-queue-full": "A message was to go on a connection that is too far behind.",
  "websocket-malformed": "A message does not have the frame format. Its connection is closed.",
  "websocket-hip-rate": "One caller's connections have brought too many HIP packets.",
  "websocket-not-passed-on": "The kernel did not take a message for the forwarder.",
  "websocket-not-from-forwarder": "Another local program has sent to a stand-in.",
  "websocket-too-many": "A connection is refused or closed to keep within the limits on connections.",
  "websocket-timed-out": "A connection has not led to an association in time, or has fallen silent.",
} as const;
