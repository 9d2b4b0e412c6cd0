# One image for every container of compose.yaml.
ARG NODE_IMAGE=node:22-bookworm-slim
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${NODE_IMAGE} AS libraries
WORKDIR /opt/hipnet
COPY .npmrc package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund && chmod -R a+rX . && chmod a+x node_modules/@deno/*/deno

FROM ${BASE_IMAGE}
RUN packages="ca-certificates libssl3 nats-server nftables"; \
    dpkg -s $packages >/dev/null 2>&1 || \
    { apt-get update && apt-get install -y --no-install-recommends $packages && rm -rf /var/lib/apt/lists/*; }
WORKDIR /opt/hipnet
COPY --from=libraries /opt/hipnet/node_modules node_modules
COPY deno.json package.json ./
COPY shared shared
COPY services services
COPY cli cli
COPY deploy/container.toml /etc/hipnet/hipnet.toml
# A new volume takes its owner and mode from the image. 65522 is signaling's user.
RUN chmod -R a+rX deno.json package.json shared services cli /etc/hipnet && \
    install -d -m 0700 -o 65522 -g 65520 /etc/hipnet/keys && \
    install -d -m 0711 /var/lib/hipnet && \
    ln -s /opt/hipnet/cli/hipnet /usr/local/bin/hipnet
# Compiled once here, since a container cannot keep what it compiles.
ENV DENO_DIR=/opt/hipnet/cache
RUN node_modules/@deno/linux-*glibc/deno cache --quiet cli/main.ts cli/commands/*.ts && \
    node_modules/@deno/linux-*glibc/deno run --quiet --allow-all cli/node/bundle_main.ts /opt/hipnet/bundles && \
    chmod -R a+rX cache bundles
WORKDIR /
ENTRYPOINT ["hipnet"]
CMD ["--help"]
