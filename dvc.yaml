# The plan lists every job's key, so the build stage is stale exactly when some job is.
stages:
  plan:
    cmd: PATH="$PATH:.venv/bin" evmill stage plan
    always_changed: true
    outs:
      - data/plan.json:
          cache: false
  build:
    cmd: PATH="$PATH:.venv/bin" evmill stage build
    deps:
      - data/plan.json
    outs:
      - data/build:
          persist: true
metrics:
  - data/build/report/metrics.json
