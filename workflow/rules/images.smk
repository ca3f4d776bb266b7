rule event_images:
    """Event images in fixed windows."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/event_images/{name}/{key}.done",
    log:
        ".evmill/logs/event_images/{name}/{key}.log",
    threads: PIPELINE.spare_threads("event_images", 4)
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule representations:
    """Further pictures of the events at each sample."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/representations/{name}/{key}.done",
    log:
        ".evmill/logs/representations/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule triplets:
    """Event image, frame and blend on one grid."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/triplets/{name}/{key}.done",
    log:
        ".evmill/logs/triplets/{name}/{key}.log",
    threads: PIPELINE.spare_threads("triplets", 4)
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN
