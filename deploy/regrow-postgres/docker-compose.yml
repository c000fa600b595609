# The cluster for production: PostgreSQL with a synchronous standby, two coordinators, and twelve
# nodes in four zones. docs/scaling.md says how to start it and how to fail over.
# To survive the loss of a host, give each zone, coordinator and database a host of its own.

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-postgres: &postgres
  <<: *confined
  image: ${REGROW_POSTGRES_IMAGE:-regrow-postgres:local}
  restart: unless-stopped
  # No TLS, so only the coordinators are on this network.
  networks: [catalog]
  stop_signal: SIGINT
  stop_grace_period: 1m
  shm_size: 256m

x-postgres-environment: &postgres-environment
  OWNER_PASSWORD: ${REGROW_POSTGRES_PASSWORD:?see docs/scaling.md}
  PGPASSWORD: ${REGROW_POSTGRES_ADMIN_PASSWORD:?see docs/scaling.md}
  SHARED_BUFFERS: ${REGROW_POSTGRES_MEMORY:-1GB}

x-daemon: &daemon
  <<: *confined
  image: ${REGROW_IMAGE:-regrow:local}
  pull_policy: never
  restart: unless-stopped
  depends_on:
    secrets:
      condition: service_completed_successfully

x-health: &health
  interval: 10s
  timeout: 5s

x-coordinator: &coordinator
  <<: *daemon
  command: [coordinator]
  networks: [default, catalog]
  environment:
    REGROW_DATA: /data
    REGROW_CATALOG: postgres://regrow@postgres1,postgres2/regrow
    PGPASSWORD: ${REGROW_POSTGRES_PASSWORD:?see docs/scaling.md}
    REGROW_LISTEN: 0.0.0.0:7400
    REGROW_HTTP: 0.0.0.0:7480
    REGROW_S3: 0.0.0.0:7500
    REGROW_SECRETS: /secrets/coordinator
    REGROW_CODE: all-node:6+2
    REGROW_DEAD_AFTER: ${REGROW_DEAD_AFTER:-10m}
    REGROW_REPAIR: ${REGROW_REPAIR:-auto}
    # For `docker compose exec coordinator1 regrow status`.
    REGROW_TOKEN_FILE: /secrets/coordinator/admin.token
    REGROW_TLS_CA: /secrets/coordinator/ca.pem
  healthcheck:
    <<: *health
    test: [CMD, regrow, health, coordinator]

x-node: &node
  <<: *daemon
  environment:
    REGROW_DATA: /data
    REGROW_LISTEN: 0.0.0.0:7401
    REGROW_HTTP: 0.0.0.0:7480
    REGROW_COORDINATOR: https://coordinator1:7400,https://coordinator2:7400
    REGROW_SECRETS: /secrets/node
  healthcheck:
    <<: *health
    test: [CMD, regrow, health, node]

services:
  # Builds the image, and makes the tokens and certificates at first start.
  secrets:
    <<: *confined
    image: ${REGROW_IMAGE:-regrow:local}
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      target: ${REGROW_BUILD_TARGET:-source}
    command: [secrets, /secrets, --host, "coordinator1,coordinator2"]
    network_mode: none
    volumes:
      - secrets:/secrets
      - coordinator-secrets:/secrets/coordinator
      - node-secrets:/secrets/node

  postgres1:
    <<: *postgres
    build: ./postgres
    environment:
      <<: *postgres-environment
      PARTNER: postgres2
    volumes: ["postgres1:/data"]
  postgres2:
    <<: *postgres
    pull_policy: never
    depends_on: [postgres1]
    environment:
      <<: *postgres-environment
      PARTNER: postgres1
    volumes: ["postgres2:/data"]

  coordinator1:
    <<: *coordinator
    ports:
      - 127.0.0.1:${REGROW_PORT-7400}:7400
      - 127.0.0.1:${REGROW_HTTP_PORT-7480}:7480
      - 127.0.0.1:${REGROW_S3_PORT-7500}:7500
    volumes: ["coordinator1:/data", "coordinator-secrets:/secrets/coordinator:ro"]

  coordinator2:
    <<: *coordinator
    ports:
      - 127.0.0.1:${REGROW_SECOND_PORT-7410}:7400
      - 127.0.0.1:${REGROW_SECOND_HTTP_PORT-7490}:7480
      - 127.0.0.1:${REGROW_SECOND_S3_PORT-7510}:7500
    volumes: ["coordinator2:/data", "coordinator-secrets:/secrets/coordinator:ro"]

  a1:
    <<: *node
    command: [node, --name, a1, --zone, a, --advertise, "https://a1:7401"]
    volumes: ["a1:/data", "node-secrets:/secrets/node:ro"]

  a2:
    <<: *node
    command: [node, --name, a2, --zone, a, --advertise, "https://a2:7401"]
    volumes: ["a2:/data", "node-secrets:/secrets/node:ro"]

  a3:
    <<: *node
    command: [node, --name, a3, --zone, a, --advertise, "https://a3:7401"]
    volumes: ["a3:/data", "node-secrets:/secrets/node:ro"]

  b1:
    <<: *node
    command: [node, --name, b1, --zone, b, --advertise, "https://b1:7401"]
    volumes: ["b1:/data", "node-secrets:/secrets/node:ro"]

  b2:
    <<: *node
    command: [node, --name, b2, --zone, b, --advertise, "https://b2:7401"]
    volumes: ["b2:/data", "node-secrets:/secrets/node:ro"]

  b3:
    <<: *node
    command: [node, --name, b3, --zone, b, --advertise, "https://b3:7401"]
    volumes: ["b3:/data", "node-secrets:/secrets/node:ro"]

  c1:
    <<: *node
    command: [node, --name, c1, --zone, c, --advertise, "https://c1:7401"]
    volumes: ["c1:/data", "node-secrets:/secrets/node:ro"]

  c2:
    <<: *node
    command: [node, --name, c2, --zone, c, --advertise, "https://c2:7401"]
    volumes: ["c2:/data", "node-secrets:/secrets/node:ro"]

  c3:
    <<: *node
    command: [node, --name, c3, --zone, c, --advertise, "https://c3:7401"]
    volumes: ["c3:/data", "node-secrets:/secrets/node:ro"]

  d1:
    <<: *node
    command: [node, --name, d1, --zone, d, --advertise, "https://d1:7401"]
    volumes: ["d1:/data", "node-secrets:/secrets/node:ro"]

  d2:
    <<: *node
    command: [node, --name, d2, --zone, d, --advertise, "https://d2:7401"]
    volumes: ["d2:/data", "node-secrets:/secrets/node:ro"]

  d3:
    <<: *node
    command: [node, --name, d3, --zone, d, --advertise, "https://d3:7401"]
    volumes: ["d3:/data", "node-secrets:/secrets/node:ro"]

networks:
  catalog:
    internal: true

volumes:
  secrets:
  coordinator-secrets:
  node-secrets:
  postgres1:
  postgres2:
  coordinator1:
  coordinator2:
  a1:
  a2:
  a3:
  b1:
  b2:
  b3:
  c1:
  c2:
  c3:
  d1:
  d2:
  d3:
