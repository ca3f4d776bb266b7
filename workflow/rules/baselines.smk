rule baseline_emot:
    """TUMTraf EMOT's detector and tracker."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/baselines/{name}/{key}.done",
    log:
        ".evmill/logs/baseline_emot/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("baseline_emot"),
    threads: PIPELINE.threads(8)
    resources:
        mem_mb=16000,
        runtime=2880,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule baseline_renet:
    """RENet."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/baselines/{name}/{key}.done",
    log:
        ".evmill/logs/baseline_renet/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("baseline_renet"),
    threads: PIPELINE.threads(8)
    resources:
        mem_mb=16000,
        runtime=2880,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule baseline_yolo:
    """TUMTraf Event's event and early-fusion detectors."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/baselines/{name}/{key}.done",
    log:
        ".evmill/logs/baseline_yolo/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("baseline_yolo"),
    threads: PIPELINE.threads(8)
    resources:
        mem_mb=16000,
        runtime=2880,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule baseline_table:
    """TUMTraf Event's comparison of detectors and fusions."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/baselines/{name}/{key}.done",
    log:
        ".evmill/logs/baseline_table/{name}/{key}.log",
    wildcard_constraints:
        key=PIPELINE.keys_of("baseline_table"),
    threads: PIPELINE.threads(8)
    resources:
        mem_mb=16000,
        runtime=2880,
        gpu=PIPELINE.gpus,
    params:
        python=PIPELINE.python,
    shell:
        RUN
