rule sweeps:
    """LiDAR sweeps in one format."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/sweeps/{name}/{key}.done",
    log:
        ".evmill/logs/sweeps/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule poses:
    """The LiDAR's path."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/poses/{name}/{key}.done",
    log:
        ".evmill/logs/poses/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule movers:
    """Which LiDAR points move."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/movers/{name}/{key}.done",
    log:
        ".evmill/logs/movers/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule lidar_calibration:
    """The LiDAR refined against the frames."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/lidar_calibration/{name}/{key}.done",
    log:
        ".evmill/logs/lidar_calibration/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule reference_depth:
    """Depth from the cameras, to check the LiDAR against."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/reference_depth/{name}/{key}.done",
    log:
        ".evmill/logs/reference_depth/{name}/{key}.log",
    resources:
        mem_mb=6000,
        runtime=720,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule depth:
    """Depth labels."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/depth/{name}/{key}.done",
    log:
        ".evmill/logs/depth/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=720,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule flow:
    """Optical flow labels."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/flow/{name}/{key}.done",
    log:
        ".evmill/logs/flow/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN
