# A hipnet node on this host's network. docs/guides/deployment.md explains it.
name: hipnet

x-container: &container
  image: hipnet
  pull_policy: never
  # The TUN device serves the host's programs, and the bus is on its loopback interface.
  network_mode: host
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]
  # In the state volume, each container's user can open only its own credential and directory.
  volumes:
    - config:/etc/hipnet:ro
    - state:/var/lib/hipnet

x-service: &service
  <<: *container
  restart: unless-stopped
  depends_on:
    nats: { condition: service_healthy }
  healthcheck:
    test: find /tmp/healthy -newermt '10 seconds ago' | grep -q .
    interval: 5s
    start_period: 300s

services:
  # Builds the image for all. It makes the credentials on the first start, and ends.
  init:
    <<: *container
    build:
      context: .
      args:
        NODE_IMAGE: ${HIPNET_NODE_IMAGE:-node:22-bookworm-slim}
        BASE_IMAGE: ${HIPNET_BASE_IMAGE:-debian:bookworm-slim}
    command: init --no-key
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]

  nats:
    <<: *service
    command: service bus
    user: "65520:65520"
    depends_on:
      init: { condition: service_completed_successfully }
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - head -c 4 </dev/tcp/127.0.0.1/$$(grep -oP '"127.0.0.1:\K\d+' /var/lib/hipnet/credentials/nats.conf) | grep -q INFO
      interval: 2s
      start_period: 300s

  forwarder:
    <<: *service
    # Docker gives capabilities to root alone, so the forwarder starts as root and takes two of them to its own user.
    entrypoint:
      - sh
      - -c
      - >-
          chmod 666 /dev/net/tun &&
          exec setpriv --reuid=65521 --regid=65520 --clear-groups
          --inh-caps=+net_admin,+net_raw --ambient-caps=+net_admin,+net_raw hipnet "$$@"
      - forwarder
    command: service forwarder --health-file /tmp/healthy
    cap_add: [NET_ADMIN, NET_RAW, SETUID, SETGID]
    devices: [/dev/net/tun]

  signaling:
    <<: *service
    command: service signaling --health-file /tmp/healthy
    user: "65522:65520"
    volumes:
      - config:/etc/hipnet:ro
      - identity:/etc/hipnet/keys
      - state:/var/lib/hipnet
    # So that it stops first, while its CLOSE packets can still leave.
    depends_on:
      forwarder: { condition: service_started }
      mobility: { condition: service_started }

  mobility:
    <<: *service
    command: service mobility --health-file /tmp/healthy
    user: "65523:65520"

  resolver:
    <<: *service
    # As the forwarder does, to listen on port 53.
    entrypoint: >-
      setpriv --reuid=65524 --regid=65520 --clear-groups
      --inh-caps=+net_bind_service --ambient-caps=+net_bind_service hipnet
    command: service resolver --health-file /tmp/healthy
    cap_add: [NET_BIND_SERVICE, SETUID, SETGID]
    # The host's resolv.conf as it is now, which is often a link into /run. Docker's copy is that of the container's start.
    volumes:
      - config:/etc/hipnet:ro
      - state:/var/lib/hipnet
      - /etc:/run/hipnet-host/etc:ro
      - /run:/run/hipnet-host/run:ro

  # Idle until the configuration says serve = true under [rendezvous].
  rvs:
    <<: *service
    command: service rvs --health-file /tmp/healthy
    user: "65525:65520"

  # Idle until UDP does not get through, or the configuration says listen under [websocket].
  websocket:
    <<: *service
    # As the resolver does, to listen on port 443.
    entrypoint: >-
      setpriv --reuid=65528 --regid=65520 --clear-groups
      --inh-caps=+net_bind_service --ambient-caps=+net_bind_service hipnet
    command: service websocket --health-file /tmp/healthy
    cap_add: [NET_BIND_SERVICE, SETUID, SETGID]
    environment: [HTTPS_PROXY, https_proxy, NO_PROXY, no_proxy]

  # Waits until "hipnet network create" or "hipnet join" makes this host a hub.
  directory:
    <<: *service
    command: service directory --on-demand --health-file /tmp/healthy
    user: "65527:65520"
    # "up --wait" takes a container that ends for a failure, unless another has waited for that.
    depends_on:
      join: { condition: service_completed_successfully }

  # Joins the network that HIPNET_JOIN invites to, unless that is empty or this host is in it already, and ends.
  join:
    <<: *container
    entrypoint: [sh, -c, '[ -z "$$HIPNET_JOIN" ] || echo "$$HIPNET_JOIN" | hipnet join -']
    environment: [HIPNET_JOIN]
    user: "0:65520"
    depends_on:
      forwarder: { condition: service_healthy }
      signaling: { condition: service_healthy }
      resolver: { condition: service_healthy }

  # docker compose run --rm cli status
  cli:
    <<: *container
    profiles: [cli]
    user: "0:65520"
    # A network's backup passes through the directory's own folder.
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    volumes:
      - config:/etc/hipnet
      - state:/var/lib/hipnet

  # docker compose up --detach monitor
  monitor:
    <<: *container
    profiles: [monitor]
    command: monitor --http ${HIPNET_MONITOR:-127.0.0.1:9139}
    user: "65526:65520"
    restart: unless-stopped
    depends_on:
      nats: { condition: service_healthy }

volumes:
  config:
  identity:
  state:
