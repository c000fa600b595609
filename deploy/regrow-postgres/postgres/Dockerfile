# Debian's PostgreSQL, which is the one that Regrow is tested with.
FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends postgresql-15 \
    && rm -rf /var/lib/apt/lists/* /var/lib/postgresql/15 \
    && useradd --uid 65532 --no-create-home database \
    && install --directory --owner 65532 --group 65532 /data
COPY database.sh /usr/local/bin/database
ENV PATH=/usr/lib/postgresql/15/bin:/usr/local/bin:/usr/bin:/bin
USER 65532:65532
ENTRYPOINT ["database"]
