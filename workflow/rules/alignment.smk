rule sync:
    """Frame times on the event clock."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/sync/{name}/{key}.done",
    log:
        ".evmill/logs/sync/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule calibration:
    """A rig's calibration."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/calibration/{name}/{key}.done",
    log:
        ".evmill/logs/calibration/{name}/{key}.log",
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule samples:
    """A sequence's samples, checked against its rig."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/samples/{name}/{key}.done",
    log:
        ".evmill/logs/samples/{name}/{key}.log",
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN
