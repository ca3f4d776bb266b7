rule simulate:
    """A simulated recording, and its truth."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/simulate/{name}/{key}.done",
    log:
        ".evmill/logs/simulate/{name}/{key}.log",
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule events:
    """Events in one format, unfiltered."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/events/{name}/{key}.done",
    log:
        ".evmill/logs/events/{name}/{key}.log",
    threads: PIPELINE.spare_threads("events", 2)
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule filter:
    """The filters' verdict on each event."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/filter/{name}/{key}.done",
    log:
        ".evmill/logs/filter/{name}/{key}.log",
    threads: PIPELINE.spare_threads("filter", 4)
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule frames:
    """The list of frames and their times."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/frames/{name}/{key}.done",
    log:
        ".evmill/logs/frames/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule tables:
    """IMU and GNSS tables on the event clock."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/tables/{name}/{key}.done",
    log:
        ".evmill/logs/tables/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN
