# The sequences become a dataset, with its splits, exports and report.

# All that a sequence gives to the dataset. Each is there only where its step applies.
RESULTS = {
    name: STEP.reads(name)
    for name in (
        "samples",
        "triplets",
        "anonymised",
        "shutter",
        "parallax",
        "labels",
        "instances",
        "unshared_labels",
        "splits",
        "events",
        "anonymised_events",
        "filter",
        "event_images",
        "window_labels",
        "representations",
        "tables",
        "sweeps",
        "poses",
        "lidar_calibration",
        "imu_calibration",
        "depth",
        "flow",
    )
}


rule sensitive:
    """Finds faces and number plates in the frames."""
    input:
        triplets=STEP.reads("triplets"),
        samples=STEP.reads("samples"),
        checks=EARLY_CHECKS,
    output:
        stamp=STEP.stamp("sensitive"),
    log:
        STEP.log("sensitive"),
    benchmark:
        STEP.benchmark("sensitive")
    priority: 1
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(6000),
        runtime=720,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule anonymised_events:
    """Shuffles the events in the places of faces and number plates."""
    input:
        events=STEP.reads("events"),
        samples=STEP.reads("samples"),
        labels=STEP.reads("labels"),
        sensitive=STEP.reads("sensitive"),
        detections=STEP.reads("detections"),
    output:
        stamp=STEP.stamp("anonymised_events"),
    log:
        STEP.log("anonymised_events"),
    benchmark:
        STEP.benchmark("anonymised_events")
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule anonymised:
    """Blurs the faces and number plates."""
    input:
        triplets=STEP.reads("triplets"),
        samples=STEP.reads("samples"),
        sensitive=STEP.reads("sensitive"),
        labels=STEP.reads("labels"),
        detections=STEP.reads("detections"),
        anonymised_events=STEP.reads("anonymised_events"),
        filter=STEP.reads("filter"),
    output:
        stamp=STEP.stamp("anonymised"),
    log:
        STEP.log("anonymised"),
    benchmark:
        STEP.benchmark("anonymised")
    threads: STEP.threads(4)
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule splits:
    """Gives each of a sequence's samples its split."""
    input:
        labels=STEP.reads("labels"),
        depth=STEP.reads("depth"),
        samples=STEP.reads("samples"),
    output:
        stamp=STEP.stamp("splits"),
    log:
        STEP.log("splits"),
    benchmark:
        STEP.benchmark("splits")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule unshared_labels:
    """Keeps each object a label in one split, and makes it a region to ignore in the others."""
    input:
        labels=STEP.reads("labels"),
        splits=STEP.reads("splits"),
    output:
        stamp=STEP.stamp("unshared_labels"),
    log:
        STEP.log("unshared_labels"),
    benchmark:
        STEP.benchmark("unshared_labels")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule summary:
    """Condenses a sequence to the figures and pictures that the report shows."""
    input:
        **RESULTS,
    output:
        stamp=STEP.stamp("summary"),
    log:
        STEP.log("summary"),
    benchmark:
        STEP.benchmark("summary")
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule dataset:
    """Indexes all sequences, and checks that the splits share nothing."""
    input:
        **RESULTS,
        summary=STEP.reads("summary"),
    output:
        stamp=STEP.stamp("dataset"),
    log:
        STEP.log("dataset"),
    benchmark:
        STEP.benchmark("dataset")
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule export_sequence:
    """Writes one sequence's part of an export."""
    input:
        **RESULTS,
        summary=STEP.reads("summary"),
    output:
        stamp=STEP.stamp("export_sequence"),
    log:
        STEP.log("export_sequence"),
    benchmark:
        STEP.benchmark("export_sequence")
    threads: STEP.threads(2)
    resources:
        mem_mb=STEP.memory(1000),
        runtime=240,
    shell:
        STEP.command


rule export:
    """Writes an export's indexes, and links its parts into place."""
    input:
        dataset=STEP.reads("dataset"),
        export_parts=STEP.reads("export_parts"),
    output:
        stamp=STEP.stamp("export"),
    log:
        STEP.log("export"),
    benchmark:
        STEP.benchmark("export")
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command


rule report:
    """Writes the report's page, and the figures for `dvc metrics` and `dvc plots`."""
    input:
        dataset=STEP.reads("dataset"),
        job_notes=STEP.reads("job_notes"),
        exports=STEP.reads("exports"),
        baselines=STEP.reads("baselines"),
    output:
        stamp=STEP.report_stamp,
        page=report(STEP.report_page, category="Dataset"),
    log:
        STEP.log("report"),
    benchmark:
        STEP.benchmark("report")
    resources:
        mem_mb=STEP.memory(2000),
        runtime=240,
    shell:
        STEP.command
