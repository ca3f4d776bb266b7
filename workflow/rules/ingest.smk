# Raw files become our own: stored events, sweeps and tables, and an index of the frames.


rule simulate:
    """Simulates a recording for a sequence that params.yaml declares under `simulate`."""
    output:
        stamp=STEP.stamp("simulate"),
    log:
        STEP.log("simulate"),
    benchmark:
        STEP.benchmark("simulate")
    priority: 3
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule contents:
    """Lists the files, streams, columns and fields of a recording that nothing reads."""
    input:
        simulate=STEP.reads("simulate"),
    output:
        stamp=STEP.stamp("contents"),
    log:
        STEP.log("contents"),
    benchmark:
        STEP.benchmark("contents")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule frames:
    """Indexes the frames and their times, and drops the damaged ones."""
    input:
        simulate=STEP.reads("simulate"),
    output:
        stamp=STEP.stamp("frames"),
    log:
        STEP.log("frames"),
    benchmark:
        STEP.benchmark("frames")
    priority: 3
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule events:
    """Decodes the event stream, and stores in order of time what `trim` and `mask` keep."""
    input:
        frames=STEP.reads("frames"),
        simulate=STEP.reads("simulate"),
        events=STEP.reads("events"),
    output:
        stamp=STEP.stamp("events"),
    log:
        STEP.log("events"),
    benchmark:
        STEP.benchmark("events")
    priority: 3
    threads: STEP.threads(2)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule filter:
    """Marks noise, hot pixels and flicker among the events."""
    input:
        events=STEP.reads("events"),
    output:
        stamp=STEP.stamp("filter"),
    log:
        STEP.log("filter"),
    benchmark:
        STEP.benchmark("filter")
    priority: 3
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule sweeps:
    """Stores the LiDAR's sweeps in one format, with each point's time."""
    input:
        simulate=STEP.reads("simulate"),
        samples=STEP.reads("samples"),
        trim=STEP.reads("trim"),
        events=STEP.reads("events"),
        frames=STEP.reads("frames"),
    output:
        stamp=STEP.stamp("sweeps"),
    log:
        STEP.log("sweeps"),
    benchmark:
        STEP.benchmark("sweeps")
    priority: 2
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule tables:
    """Puts the IMU's and the GNSS receiver's readings on the events' clock."""
    input:
        events=STEP.reads("events"),
        samples=STEP.reads("samples"),
        calibration=STEP.reads("calibration"),
        trim=STEP.reads("trim"),
    output:
        stamp=STEP.stamp("tables"),
    log:
        STEP.log("tables"),
    benchmark:
        STEP.benchmark("tables")
    priority: 2
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command
