FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p slotwise-node -p slotwise-operator \
    && install -D -t /out target/release/slotwise-node target/release/slotwise-operator

FROM gcr.io/distroless/cc-debian12:nonroot
LABEL org.opencontainers.image.title="Slotwise" \
      org.opencontainers.image.description="Redis Cluster for Kubernetes: the node and its operator" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/ /usr/local/bin/
# By number, so that Kubernetes can check runAsNonRoot.
USER 65532:65532
# Clients, the cluster bus, and metrics.
EXPOSE 6379 16379 9121
ENTRYPOINT ["/usr/local/bin/slotwise-node"]
