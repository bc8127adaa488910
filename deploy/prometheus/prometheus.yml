global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: hypertail
    static_configs:
      - targets: ["hypertail:8081"]
