# Events and frames become images on the samples' grid.


rule event_images:
    """Accumulates the events in fixed windows (TUMTraf EMOT)."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        calibration=STEP.reads("calibration"),
        anonymised_events=STEP.reads("anonymised_events"),
    output:
        stamp=STEP.stamp("event_images"),
    log:
        STEP.log("event_images"),
    benchmark:
        STEP.benchmark("event_images")
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule representations:
    """Makes voxel grids and other tensors of the events at each sample (RENet)."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        samples=STEP.reads("samples"),
        anonymised_events=STEP.reads("anonymised_events"),
    output:
        stamp=STEP.stamp("representations"),
    log:
        STEP.log("representations"),
    benchmark:
        STEP.benchmark("representations")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule shutter:
    """Finds how far each part of a frame must move to undo a rolling shutter."""
    input:
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("shutter"),
    log:
        STEP.log("shutter"),
    benchmark:
        STEP.benchmark("shutter")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=720,
    shell:
        STEP.command


rule parallax:
    """Finds how far each part of a frame must move to meet the events, where one homography cannot."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        frames=STEP.reads("frames"),
        trim=STEP.reads("trim"),
        samples=STEP.reads("samples"),
        sweeps=STEP.reads("sweeps"),
        poses=STEP.reads("poses"),
        movers=STEP.reads("movers"),
        shutter=STEP.reads("shutter"),
        lidar_calibration=STEP.reads("lidar_calibration"),
    output:
        stamp=STEP.stamp("parallax"),
    log:
        STEP.log("parallax"),
    benchmark:
        STEP.benchmark("parallax")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(2000),
        runtime=720,
    shell:
        STEP.command


rule triplets:
    """Renders each sample's frame, its event image and their blend (TUMTraf Event)."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
        parallax=STEP.reads("parallax"),
        shutter=STEP.reads("shutter"),
    output:
        stamp=STEP.stamp("triplets"),
    log:
        STEP.log("triplets"),
    benchmark:
        STEP.benchmark("triplets")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command
