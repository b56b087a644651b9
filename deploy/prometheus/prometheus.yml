# Change the two addresses. All replicas give the same watches and streams, so one of them is enough.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: dibit
    # If the aggregator has a token, put that of `dibit tokens create prometheus --access read` in a file:
    # authorization:
    #   credentials_file: /etc/prometheus/dibit-token
    static_configs:
      - targets: ["127.0.0.1:8000"]
