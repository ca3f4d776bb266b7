# Depth and flow labels from LiDAR (CoSEC).


rule poses:
    """Finds the LiDAR's trajectory, or reads the one that came with the recording."""
    input:
        sweeps=STEP.reads("sweeps"),
        calibration=STEP.reads("calibration"),
        tables=STEP.reads("tables"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("poses"),
    log:
        STEP.log("poses"),
    benchmark:
        STEP.benchmark("poses")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(2000),
        runtime=720,
    shell:
        STEP.command


rule movers:
    """Marks the points of each sweep that lie on moving objects."""
    input:
        sweeps=STEP.reads("sweeps"),
        poses=STEP.reads("poses"),
    output:
        stamp=STEP.stamp("movers"),
    log:
        STEP.log("movers"),
    benchmark:
        STEP.benchmark("movers")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(2000),
        runtime=720,
    shell:
        STEP.command


rule lidar_calibration:
    """Checks, refines or finds where the LiDAR stands to the cameras."""
    input:
        sweeps=STEP.reads("sweeps"),
        poses=STEP.reads("poses"),
        movers=STEP.reads("movers"),
        samples=STEP.reads("samples"),
        frames=STEP.reads("frames"),
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        shutter=STEP.reads("shutter"),
        lidar_calibration=STEP.reads("lidar_calibration"),
    output:
        stamp=STEP.stamp("lidar_calibration"),
    log:
        STEP.log("lidar_calibration"),
    benchmark:
        STEP.benchmark("lidar_calibration")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule imu_calibration:
    """Finds how the IMU is turned against the cameras, and the offset of its clock."""
    input:
        tables=STEP.reads("tables"),
        samples=STEP.reads("samples"),
        frames=STEP.reads("frames"),
        poses=STEP.reads("poses"),
        lidar_calibration=STEP.reads("lidar_calibration"),
    output:
        stamp=STEP.stamp("imu_calibration"),
    log:
        STEP.log("imu_calibration"),
    benchmark:
        STEP.benchmark("imu_calibration")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule reference_depth:
    """Estimates a dense depth from the images, against which the LiDAR's points are checked."""
    input:
        samples=STEP.reads("samples"),
        frames=STEP.reads("frames"),
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("reference_depth"),
    log:
        STEP.log("reference_depth"),
    benchmark:
        STEP.benchmark("reference_depth")
    priority: 2
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule depth:
    """Labels each sample's depth from the fused sweeps."""
    input:
        sweeps=STEP.reads("sweeps"),
        poses=STEP.reads("poses"),
        movers=STEP.reads("movers"),
        samples=STEP.reads("samples"),
        lidar_calibration=STEP.reads("lidar_calibration"),
        reference_depth=STEP.reads("reference_depth"),
    output:
        stamp=STEP.stamp("depth"),
    log:
        STEP.log("depth"),
    benchmark:
        STEP.benchmark("depth")
    priority: 2
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=720,
    shell:
        STEP.command


rule flow:
    """Labels the optical flow between samples, from depth and poses."""
    input:
        depth=STEP.reads("depth"),
        samples=STEP.reads("samples"),
        triplets=STEP.reads("triplets"),
    output:
        stamp=STEP.stamp("flow"),
    log:
        STEP.log("flow"),
    benchmark:
        STEP.benchmark("flow")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command
