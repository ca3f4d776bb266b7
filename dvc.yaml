# evmill knows what is stale, and records each sequence in data/versions. So the stage always runs, and owns nothing.
stages:
  build:
    cmd: PATH="$PATH:.venv/bin" evmill stage build
    always_changed: true
metrics:
  - data/build/report/metrics.json
plots:
  - samples:
      template: bar_horizontal
      x: {data/build/report/sequences.json: samples}
      y: {data/build/report/sequences.json: sequence}
  - boxes:
      template: bar_horizontal
      x: {data/build/report/sequences.json: boxes}
      y: {data/build/report/sequences.json: sequence}
  - flagged_samples:
      template: bar_horizontal
      x: {data/build/report/sequences.json: flagged_samples}
      y: {data/build/report/sequences.json: sequence}
  - calibration_error_px:
      template: bar_horizontal
      x: {data/build/report/sequences.json: calibration_error_px}
      y: {data/build/report/sequences.json: sequence}
  - depth_error:
      template: bar_horizontal
      x: {data/build/report/sequences.json: depth_error}
      y: {data/build/report/sequences.json: sequence}
