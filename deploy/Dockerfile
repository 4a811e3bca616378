# From the repository's root:
#   docker build -f deploy/Dockerfile -t keyloom .
#   docker build -f deploy/Dockerfile -t keyloom-proxy --target proxy .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
ARG PROFILE=release
RUN deploy/build-static "$PROFILE" /out

# twemproxy, for a chart release with more than one pod.
FROM debian:bookworm-slim AS proxy
RUN apt-get update \
    && apt-get install -y --no-install-recommends nutcracker \
    && rm -rf /var/lib/apt/lists/*
USER 65532:65532
ENTRYPOINT ["/usr/sbin/nutcracker"]

FROM scratch
COPY --from=build /out/bin/ /usr/bin/
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
WORKDIR /data
# Only a default, so that `bind` in a mounted file overrides it.
ENV PATH=/usr/bin KEYLOOM_DEFAULT_BIND="* -::*"
EXPOSE 6379
HEALTHCHECK CMD ["/usr/bin/keyloom", "--health-check"]
ENTRYPOINT ["/usr/bin/keyloom"]
