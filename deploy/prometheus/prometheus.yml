global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  # The alert rules select this job name.
  - job_name: weir
    authorization: { credentials_file: /run/secrets/weir-token }
    static_configs: [{ targets: ["weir:8080"] }]
