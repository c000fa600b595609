apiVersion: 1
providers:
  - name: Regrow
    type: file
    options:
      path: /etc/grafana/dashboards
