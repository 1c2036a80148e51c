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
          - 127.0.0.1:7451
          - 127.0.0.1:7461
          - 127.0.0.1:7462
          - 127.0.0.1:7471
          - 127.0.0.1:7472
          - 127.0.0.1:7473
          - 127.0.0.1:7474
          - 127.0.0.1:7481
          - 127.0.0.1:7482
    # For a cluster with `tokens`, one that has the role read:
    # authorization:
    #   credentials_file: /etc/prometheus/tiercache.token
    # For a cluster with `tls`, and the last two lines if it is mutual:
    # scheme: https
    # tls_config:
    #   ca_file: /etc/prometheus/ca.pem
    #   cert_file: /etc/prometheus/client.pem
    #   key_file: /etc/prometheus/client.key
