/** The messages that any service may lose on the bus. */
export const busDrops = {
  "bus-disconnected": "A message was to be sent while the service was off the bus.",
  "bus-backlog": "A message was to be sent while the server had not yet taken too many earlier ones.",
  "bus-invalid": "A message or a stored value does not fit its schema.",
  "bus-bad-reply-subject":
    "A request asks for its answer on a subject that is not an inbox which the service may answer.",
  "lease-lost": "A message concerns a partition whose lease this replica no longer holds.",
} as const;
