FROM rust:1.95-slim-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock config.toml ./
COPY src src
COPY examples examples
COPY benches benches
RUN cargo build --locked --release && mkdir state

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /build/target/release/hookhop /usr/bin/hookhop
# A new volume takes its owner from this folder.
COPY --from=build --chown=65532:65532 /build/state /var/lib/hookhop
ENV HOOKHOP_CONFIG=/etc/hookhop/config.toml HOOKHOP_AUDIT__PATH=/var/lib/hookhop/hookhop.db
USER 65532:65532
VOLUME /var/lib/hookhop
ENTRYPOINT ["/usr/bin/hookhop"]
CMD ["run"]
