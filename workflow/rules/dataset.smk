rule splits:
    """A sequence's splits."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/splits/{name}/{key}.done",
    log:
        ".evmill/logs/splits/{name}/{key}.log",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule dataset:
    """The index that joins the sequences."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/dataset/{key}.done",
    log:
        ".evmill/logs/dataset/{key}.log",
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule export_sequence:
    """One sequence's files in one export."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/{name}/{key}.done",
    log:
        ".evmill/logs/export_sequence/{name}/{key}.log",
    wildcard_constraints:
        name="exports/[^/]+/sequences/[^/]+|export_parts/[^/]+/[^/]+",
    resources:
        mem_mb=1000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule export:
    """An export's lists and indexes."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/exports/{name}/{key}.done",
    log:
        ".evmill/logs/export/{name}/{key}.log",
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN


rule report:
    """The HTML report."""
    input:
        ancient(PIPELINE.inputs),
    output:
        "data/build/report/{key}.done",
    log:
        ".evmill/logs/report/{key}.log",
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        python=PIPELINE.python,
    shell:
        RUN
