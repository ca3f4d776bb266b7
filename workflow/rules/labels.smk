rule detect_yolo:
    """An Ultralytics detector on the frames."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/detections/{name}/{key}.done",
    log:
        ".evmill/logs/detect_yolo/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("detect_yolo"),
    threads: PIPELINE.threads(4)
    resources:
        mem_mb=6000,
        runtime=720,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule detect_motion:
    """What moves in the frames."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/detections/{name}/{key}.done",
    log:
        ".evmill/logs/detect_motion/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("detect_motion"),
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule detect_event_yolo:
    """An Ultralytics detector on the event images."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/event_detections/{name}/{key}.done",
    log:
        ".evmill/logs/detect_event_yolo/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("detect_event_yolo"),
    threads: PIPELINE.threads(4)
    resources:
        mem_mb=6000,
        runtime=720,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule detect_event_clusters:
    """Dense groups of events."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/event_detections/{name}/{key}.done",
    log:
        ".evmill/logs/detect_event_clusters/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("detect_event_clusters"),
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule labels:
    """Tracks, movement and flags."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/labels/{name}/{key}.done",
    log:
        ".evmill/logs/labels/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule window_labels:
    """Labels for the fixed windows."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/window_labels/{name}/{key}.done",
    log:
        ".evmill/logs/window_labels/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN
