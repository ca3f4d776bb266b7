# The cameras are brought to one clock and one grid.


rule trim:
    """Turns a sequence's `trim` into the spans of time that stay."""
    input:
        events=STEP.reads("events"),
        frames=STEP.reads("frames"),
    output:
        stamp=STEP.stamp("trim"),
    log:
        STEP.log("trim"),
    benchmark:
        STEP.benchmark("trim")
    priority: 3
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule rig_clock:
    """Reads the clock that a rig's calibration file states."""
    input:
        events=STEP.reads("events"),
        frames=STEP.reads("frames"),
    output:
        stamp=STEP.stamp("rig_clock"),
    log:
        STEP.log("rig_clock"),
    benchmark:
        STEP.benchmark("rig_clock")
    priority: 3
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule sync:
    """Gives each frame its time on the events' clock, from triggers or from motion."""
    input:
        events=STEP.reads("events"),
        frames=STEP.reads("frames"),
        filter=STEP.reads("filter"),
        trim=STEP.reads("trim"),
        rig_clock=STEP.reads("rig_clock"),
    output:
        stamp=STEP.stamp("sync"),
    log:
        STEP.log("sync"),
    benchmark:
        STEP.benchmark("sync")
    priority: 3
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule calibration:
    """Finds a rig's cameras and the mapping between them, or reads what the user stated."""
    input:
        events=STEP.reads("events"),
        frames=STEP.reads("frames"),
        filter=STEP.reads("filter"),
        sync=STEP.reads("sync"),
        trim=STEP.reads("trim"),
    output:
        stamp=STEP.stamp("calibration"),
    log:
        STEP.log("calibration"),
    benchmark:
        STEP.benchmark("calibration")
    priority: 3
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule clock:
    """Checks or mends the frames' times against the events, and then checks the rig's calibration."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        frames=STEP.reads("frames"),
        trim=STEP.reads("trim"),
        sync=STEP.reads("sync"),
        calibration=STEP.reads("calibration"),
    output:
        stamp=STEP.stamp("clock"),
    log:
        STEP.log("clock"),
    benchmark:
        STEP.benchmark("clock")
    priority: 3
    threads: STEP.threads(2)
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule samples:
    """Chooses the instants and the grid that all images and labels share."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        frames=STEP.reads("frames"),
        sync=STEP.reads("sync"),
        clock=STEP.reads("clock"),
        trim=STEP.reads("trim"),
        calibration=STEP.reads("calibration"),
    output:
        stamp=STEP.stamp("samples"),
    log:
        STEP.log("samples"),
    benchmark:
        STEP.benchmark("samples")
    priority: 3
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command
