/**
 * Each command, in the order of the help text. `commands/NAME.ts` exports `define(command)`, which adds the arguments
 * and the action; only the file of the command that runs is loaded.
 */
export const summaries: Record<string, string> = {
  up: "run a node: its bus and each of its services",
  service: "run one service of a node",
  init: "make a node's key, configuration and bus credentials, without running it",
  network: "create a network, back its authority up, or restore it",
  invite: "print an invitation with which another host joins",
  join: "join a network with an invitation",
  members: "list a network's members",
  amend: "rename a member, or change its groups",
  revoke: "cut a member off everywhere",
  leave: "leave a network",
  policy: "print a network's policy, or check and publish a new one",
  keygen: "write a new private key, and print its HIT",
  id: "print this host's HIT, or its DNS record",
  add: "list a peer, and let it connect",
  remove: "remove a peer, and cut it off",
  check: "validate the configuration, and print its settings as JSON",
  reload: "apply the configuration to the running node",
  status: "show the node's services, peers and paths",
  ping: "send echo requests to a peer through ESP, and show the path",
  rekey: "replace the keys of the association with a peer",
  close: "close the association with a peer",
  resolve: "show what a name leads to",
  doctor: "find what stands in the way on this host or network",
  decode: "verify and decrypt the HIP and ESP packets of a capture",
  import: "convert another implementation's identity and peers",
  monitor: "watch nodes, peers and traffic live",
  demo: "run the whole system in throw-away network namespaces",
};
