# Reference networks. `evmill baseline` asks for them.


rule baseline_emot:
    """Trains and scores the detector and tracker of TUMTraf EMOT."""
    input:
        dataset=STEP.reads("dataset"),
    output:
        stamp=STEP.stamp("baseline_emot"),
    log:
        STEP.log("baseline_emot"),
    benchmark:
        STEP.benchmark("baseline_emot")
    threads: STEP.threads(8)
    resources:
        mem_mb=STEP.memory(16000),
        runtime=2880,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule baseline_renet:
    """Trains and scores RENet, which detects moving objects in frames and events."""
    input:
        dataset=STEP.reads("dataset"),
    output:
        stamp=STEP.stamp("baseline_renet"),
    log:
        STEP.log("baseline_renet"),
    benchmark:
        STEP.benchmark("baseline_renet")
    threads: STEP.threads(8)
    resources:
        mem_mb=STEP.memory(16000),
        runtime=2880,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule baseline_ramnet:
    """Trains and scores RAMNet, which estimates depth from frames and events."""
    input:
        dataset=STEP.reads("dataset"),
    output:
        stamp=STEP.stamp("baseline_ramnet"),
    log:
        STEP.log("baseline_ramnet"),
    benchmark:
        STEP.benchmark("baseline_ramnet")
    threads: STEP.threads(8)
    resources:
        mem_mb=STEP.memory(16000),
        runtime=2880,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule baseline_yolo:
    """Trains and scores one of the YOLO detectors of TUMTraf Event."""
    input:
        dataset=STEP.reads("dataset"),
    output:
        stamp=STEP.stamp("baseline_yolo"),
    log:
        STEP.log("baseline_yolo"),
    benchmark:
        STEP.benchmark("baseline_yolo")
    threads: STEP.threads(8)
    resources:
        mem_mb=STEP.memory(16000),
        runtime=2880,
        gpu=STEP.gpus,
    shell:
        STEP.command


rule baseline_table:
    """Scores the detectors and their fusions side by side, as TUMTraf Event does."""
    input:
        dataset=STEP.reads("dataset"),
        baselines=STEP.reads("baselines"),
        detections=STEP.reads("detections"),
    output:
        stamp=STEP.stamp("baseline_table"),
    log:
        STEP.log("baseline_table"),
    benchmark:
        STEP.benchmark("baseline_table")
    threads: STEP.threads(8)
    resources:
        mem_mb=STEP.memory(16000),
        runtime=2880,
        gpu=STEP.gpus,
    shell:
        STEP.command
