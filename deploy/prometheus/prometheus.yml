global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

# The rules rely on these two job names.
scrape_configs:
  - job_name: slotwise-controller
    static_configs:
      - targets: ["controller:7071"]
    file_sd_configs:
      - files: [/etc/slotwise/controllers/*.yml]

  - job_name: slotwise-agent
    static_configs:
      - targets: ["edge-1:7071", "edge-2:7071", "edge-3:7071"]
