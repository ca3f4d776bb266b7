# evmill knows what is stale, and records each sequence in data/versions. So the stage always runs, and owns nothing.
stages:
  build:
    cmd: PATH="$PATH:.venv/bin" evmill stage build
    always_changed: true
metrics:
  - data/build/report/metrics.json
