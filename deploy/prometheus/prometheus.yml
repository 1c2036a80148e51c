# Scrapes the cluster that `tiercache up` starts by default. Every sample comes with the labels `node` and `role`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tiercache
    static_configs:
      # Each node's `metrics` address.
      - targets:
          - 127.0.0.1:7501
          - 127.0.0.1:7511
          - 127.0.0.1:7512
          - 127.0.0.1:7521
          - 127.0.0.1:7522
          - 127.0.0.1:7523
          - 127.0.0.1:7524
          - 127.0.0.1:7531
          - 127.0.0.1:7532
    # For a cluster with `tokens`, one that has the role read:
    # authorization:
    #   credentials_file: /etc/prometheus/tiercache.token
    # For a cluster with `tls`, and the last two lines if it is mutual:
    # scheme: https
    # tls_config:
    #   ca_file: /etc/prometheus/ca.pem
    #   cert_file: /etc/prometheus/client.pem
    #   key_file: /etc/prometheus/client.key
