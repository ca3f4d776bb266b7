# Boxes and tracks, from detectors, from imported files and from people's corrections.


rule detector_scale:
    """Chooses the detector's input size once for a named rig."""
    input:
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("detector_scale"),
    log:
        STEP.log("detector_scale"),
    benchmark:
        STEP.benchmark("detector_scale")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=30,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule detect_yolo:
    """Detects objects in the frames with Ultralytics weights."""
    input:
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
        detector_scale=STEP.reads("detector_scale"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("detect_yolo"),
    log:
        STEP.log("detect_yolo"),
    benchmark:
        STEP.benchmark("detect_yolo")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule detect_network:
    """Detects objects in the frames with a model from an ONNX file or from Hugging Face."""
    input:
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
        detector_scale=STEP.reads("detector_scale"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("detect_network"),
    log:
        STEP.log("detect_network"),
    benchmark:
        STEP.benchmark("detect_network")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule detect_plugin:
    """Detects objects in the frames with a plug-in's detector."""
    input:
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("detect_plugin"),
    log:
        STEP.log("detect_plugin"),
    benchmark:
        STEP.benchmark("detect_plugin")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule detect_motion:
    """Detects what moves before a fixed frame camera, without weights."""
    input:
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("detect_motion"),
    log:
        STEP.log("detect_motion"),
    benchmark:
        STEP.benchmark("detect_motion")
    priority: 1
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule detect_event_yolo:
    """Detects objects in the event images with Ultralytics weights."""
    input:
        samples=STEP.reads("samples"),
        triplets=STEP.reads("triplets"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("detect_event_yolo"),
    log:
        STEP.log("detect_event_yolo"),
    benchmark:
        STEP.benchmark("detect_event_yolo")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule detect_event_clusters:
    """Detects dense groups of events before a fixed camera, without weights."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("detect_event_clusters"),
    log:
        STEP.log("detect_event_clusters"),
    benchmark:
        STEP.benchmark("detect_event_clusters")
    priority: 1
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule imported_labels:
    """Reads the boxes that came with a recording."""
    input:
        events=STEP.reads("events"),
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("imported_labels"),
    log:
        STEP.log("imported_labels"),
    benchmark:
        STEP.benchmark("imported_labels")
    priority: 2
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule labels:
    """Tracks and fuses the boxes, moves them to the grid, and applies the corrections."""
    input:
        events=STEP.reads("events"),
        filter=STEP.reads("filter"),
        frames=STEP.reads("frames"),
        samples=STEP.reads("samples"),
        triplets=STEP.reads("triplets"),
        parallax=STEP.reads("parallax"),
        detections=STEP.reads("detections"),
        event_detections=STEP.reads("event_detections"),
        imported_labels=STEP.reads("imported_labels"),
        shutter=STEP.reads("shutter"),
        sweeps=STEP.reads("sweeps"),
        poses=STEP.reads("poses"),
        movers=STEP.reads("movers"),
        lidar_calibration=STEP.reads("lidar_calibration"),
    output:
        stamp=STEP.stamp("labels"),
    log:
        STEP.log("labels"),
    benchmark:
        STEP.benchmark("labels")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule instances:
    """Outlines each boxed object, with a network in some frames and along its track in the others."""
    input:
        labels=STEP.reads("labels"),
        samples=STEP.reads("samples"),
        triplets=STEP.reads("triplets"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("instances"),
    log:
        STEP.log("instances"),
    benchmark:
        STEP.benchmark("instances")
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule window_labels:
    """Interpolates the tracks to the instants of the event windows."""
    input:
        events=STEP.reads("events"),
        labels=STEP.reads("labels"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("window_labels"),
    log:
        STEP.log("window_labels"),
    benchmark:
        STEP.benchmark("window_labels")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command
