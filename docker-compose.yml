# A coordinator and nine nodes: eight for 6+2, and a spare. Start it with `docker compose up -d`.
# All on one host, it is for trying Regrow: real nodes each need a disk of their own.

x-regrow: &regrow
  image: ${REGROW_IMAGE:-regrow:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *regrow
  pull_policy: never
  restart: unless-stopped
  depends_on:
    secrets:
      condition: service_completed_successfully

x-health: &health
  interval: 10s
  timeout: 5s

x-node: &node
  <<: *daemon
  environment:
    REGROW_DATA: /data
    REGROW_LISTEN: 0.0.0.0:7401
    REGROW_HTTP: 0.0.0.0:7480
    REGROW_COORDINATOR: https://coordinator:7400
    REGROW_SECRETS: /secrets/node
  healthcheck:
    <<: *health
    test: [CMD, regrow, health, node]

x-monitoring: &monitoring
  profiles: [monitoring]
  user: "65532:0"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on:
    secrets:
      condition: service_completed_successfully

services:
  # Builds the image, and makes the tokens and certificates at first start.
  secrets:
    <<: *regrow
    build:
      context: .
      dockerfile: deploy/Dockerfile
      target: ${REGROW_BUILD_TARGET:-source}
    command: [secrets, /secrets, --host, coordinator]
    network_mode: none
    volumes:
      - secrets:/secrets
      - coordinator-secrets:/secrets/coordinator
      - node-secrets:/secrets/node
      - monitor-secrets:/secrets/monitor

  coordinator:
    <<: *daemon
    command: [coordinator]
    environment:
      REGROW_DATA: /data
      REGROW_LISTEN: 0.0.0.0:7400
      REGROW_HTTP: 0.0.0.0:7480
      REGROW_S3: 0.0.0.0:7500
      REGROW_SECRETS: /secrets/coordinator
      REGROW_CODE: all-node:6+2
      # Short, so that a repair can be watched. The default is 10m.
      REGROW_DEAD_AFTER: ${REGROW_DEAD_AFTER:-10s}
      REGROW_REPAIR: ${REGROW_REPAIR:-auto}
      # For `docker compose exec coordinator regrow status`.
      REGROW_TOKEN_FILE: /secrets/coordinator/admin.token
      REGROW_TLS_CA: /secrets/coordinator/ca.pem
    ports:
      - 127.0.0.1:${REGROW_PORT-7400}:7400
      - 127.0.0.1:${REGROW_HTTP_PORT-7480}:7480
      - 127.0.0.1:${REGROW_S3_PORT-7500}:7500
    volumes:
      - coordinator:/data
      - coordinator-secrets:/secrets/coordinator:ro
    healthcheck:
      <<: *health
      test: [CMD, regrow, health, coordinator]

  node1:
    <<: *node
    command: [node, --name, node1, --advertise, "https://node1:7401"]
    volumes: ["node1:/data", "node-secrets:/secrets/node:ro"]

  node2:
    <<: *node
    command: [node, --name, node2, --advertise, "https://node2:7401"]
    volumes: ["node2:/data", "node-secrets:/secrets/node:ro"]

  node3:
    <<: *node
    command: [node, --name, node3, --advertise, "https://node3:7401"]
    volumes: ["node3:/data", "node-secrets:/secrets/node:ro"]

  node4:
    <<: *node
    command: [node, --name, node4, --advertise, "https://node4:7401"]
    volumes: ["node4:/data", "node-secrets:/secrets/node:ro"]

  node5:
    <<: *node
    command: [node, --name, node5, --advertise, "https://node5:7401"]
    volumes: ["node5:/data", "node-secrets:/secrets/node:ro"]

  node6:
    <<: *node
    command: [node, --name, node6, --advertise, "https://node6:7401"]
    volumes: ["node6:/data", "node-secrets:/secrets/node:ro"]

  node7:
    <<: *node
    command: [node, --name, node7, --advertise, "https://node7:7401"]
    volumes: ["node7:/data", "node-secrets:/secrets/node:ro"]

  node8:
    <<: *node
    command: [node, --name, node8, --advertise, "https://node8:7401"]
    volumes: ["node8:/data", "node-secrets:/secrets/node:ro"]

  node9:
    <<: *node
    command: [node, --name, node9, --advertise, "https://node9:7401"]
    volumes: ["node9:/data", "node-secrets:/secrets/node:ro"]

  # These two start with `--profile monitoring`. They run as the user that owns the secrets.
  prometheus:
    <<: *monitoring
    image: prom/prometheus:v3.5.0
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/series]
    tmpfs: ["/series:mode=1777"]
    volumes:
      - ./deploy/monitoring:/etc/prometheus:ro
      - monitor-secrets:/secrets/monitor:ro

  grafana:
    <<: *monitoring
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/monitor/monitor.token
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/regrow.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports:
      - 127.0.0.1:${REGROW_GRAFANA_PORT-3000}:3000
    volumes:
      - ./deploy/monitoring/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/monitoring/grafana/dashboards:/etc/grafana/dashboards:ro
      - monitor-secrets:/secrets/monitor:ro

volumes:
  secrets:
  coordinator-secrets:
  node-secrets:
  monitor-secrets:
  coordinator:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  node7:
  node8:
  node9:
