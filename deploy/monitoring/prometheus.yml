# Scrapes the cluster of docker-compose.yml. For another one, change the targets, and the paths to
# the directory `monitor` that `regrow secrets` makes.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: regrow-coordinator
    scheme: https
    authorization:
      credentials_file: /secrets/monitor/monitor.token
    tls_config:
      ca_file: /secrets/monitor/ca.pem
      server_name: coordinator.regrow.internal
    static_configs:
      - targets:
          - coordinator:7480

  - job_name: regrow-node
    scheme: https
    authorization:
      credentials_file: /secrets/monitor/monitor.token
    tls_config:
      ca_file: /secrets/monitor/ca.pem
      server_name: node.regrow.internal
    static_configs:
      - targets:
          - node1:7480
          - node2:7480
          - node3:7480
          - node4:7480
          - node5:7480
          - node6:7480
          - node7:7480
          - node8:7480
          - node9:7480
