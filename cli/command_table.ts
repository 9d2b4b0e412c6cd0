export interface CommandEntry {
  readonly summary: string;
  /** What follows "hipnet " in each. */
  readonly examples?: readonly string[];
}

/**
 * Each command under its task, in the order of the help text. `commands/NAME.ts` exports `define(command)`, which adds
 * the arguments and the action; only the file of the command that runs is loaded.
 */
export const tasks: Record<string, Record<string, CommandEntry>> = {
  "Run this host": {
    up: { summary: "run a node: its bus and each of its services", examples: ["up", "up --join hipnet1..."] },
    down: { summary: "stop the node, however it was started" },
    install: { summary: "set up the systemd service, and start or restart it" },
    uninstall: { summary: "stop and remove the systemd service, and keep the key and the state" },
    names: {
      summary: "make peers' names work on a host without systemd-resolved, or undo that",
      examples: ["names on"],
    },
    check: { summary: "validate the configuration, and print its settings as JSON" },
    reload: { summary: "apply the configuration to the running node" },
  },
  "Make or join a network": {
    network: {
      summary: "create a network, back its authority up, or restore it",
      examples: ["network create home --address hub.example.net", "network backup home.backup"],
    },
    invite: {
      summary: "print an invitation with which another host joins",
      examples: ["invite --name laptop --group dev", "invite --uses 20 --valid 2h --ephemeral"],
    },
    join: { summary: "join a network with an invitation", examples: ["join hipnet1..."] },
    members: { summary: "list a network's members", examples: ["members --json"] },
    amend: {
      summary: "rename a member, or change its groups",
      examples: ["amend laptop --name work-laptop --group admins"],
    },
    revoke: { summary: "cut a member off everywhere", examples: ["revoke laptop"] },
    leave: { summary: "leave a network" },
    policy: {
      summary: "print a network's policy, or check and publish a new one",
      examples: ["policy > policy.toml", "policy policy.toml"],
    },
  },
  "Connect hosts without a network": {
    id: {
      summary: "print this host's HIT, or its DNS record",
      examples: ["id --invite", "id --dns alice.example.net"],
    },
    add: {
      summary: "list a peer and let it connect, or change its entry",
      examples: [
        "add bob 2001:22:7049:57a7:40a5:b34f:10a7:6b0 bob.example.net",
        "add bob 2001:22:7049:57a7:40a5:b34f:10a7:6b0 --via hub --ports tcp/22",
      ],
    },
    remove: { summary: "remove a peer, and cut it off", examples: ["remove bob"] },
  },
  "Subnets and the internet": {
    offer: {
      summary: "be the gateway to a subnet or to the internet, or stop being it",
      examples: ["offer 192.168.1.0/24", "offer internet", "offer --withdraw internet"],
    },
    exit: { summary: "send all internet traffic through a peer, or stop doing so", examples: ["exit nas", "exit off"] },
  },
  "See what is going on": {
    status: { summary: "show who is online, and how each peer is reached", examples: ["status", "status nas"] },
    ping: {
      summary: "send echo requests to a peer through ESP, and show the path",
      examples: ["ping nas", "ping -n 10 nas.home"],
    },
    doctor: { summary: "find what stands in the way on this host or network" },
    resolve: { summary: "show what a name leads to", examples: ["resolve nas.hip.internal"] },
    monitor: { summary: "watch nodes, peers and traffic live", examples: ["monitor --http 127.0.0.1:9139"] },
  },
  "Keys and connections": {
    keygen: { summary: "write a new private key, and print its HIT", examples: ["keygen host.pem"] },
    import: {
      summary: "convert another implementation's identity and peers",
      examples: ["import openhip /usr/local/etc/hip"],
    },
    rekey: { summary: "replace the keys of the association with a peer", examples: ["rekey --dh bob"] },
    close: { summary: "close the association with a peer" },
  },
  "Deploy, learn and debug": {
    init: { summary: "make a node's key, configuration and bus credentials, without running it" },
    service: { summary: "run one service of a node", examples: ["service signaling"] },
    decode: { summary: "verify and decrypt the HIP and ESP packets of a capture", examples: ["decode capture.pcap"] },
    demo: { summary: "run the whole system in throw-away network namespaces" },
  },
};

export const summaries: Record<string, string> = Object.fromEntries(
  Object.values(tasks).flatMap((commands) => Object.entries(commands).map(([name, { summary }]) => [name, summary])),
);

/** The way from nothing to a connection, as the host on which to run each line, and the line. */
export const firstSteps: readonly (readonly [host: string, line: string])[] = [
  ["hub", "hipnet network create home --address hub.example.net"],
  ["hub", "hipnet invite --name laptop"],
  ["laptop", "hipnet join hipnet1..."],
  ["laptop", "ssh nas.hip.internal"],
];
