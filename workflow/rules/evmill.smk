# Each step becomes a rule. A job's one declared output is a stamp named by its key, and its inputs are ancient, so
# Snakemake asks only whether a file exists. The key is all that reaches the shell; the job looks up the rest.

for STEP, NEEDS in PIPELINE.steps.items():

    rule:
        name:
            STEP
        input:
            ancient(PIPELINE.inputs),
        output:
            "data/build/{place}/{key}.done",
        log:
            ".evmill/logs/{place}/{key}.log",
        wildcard_constraints:
            place=PIPELINE.places_of(STEP),
            key=PIPELINE.keys_of(STEP),
        priority: NEEDS["priority"]
        # Used only with `--sdm apptainer`. workflow/evmill.def builds it.
        container:
            "evmill.sif"
        threads: PIPELINE.cores_of
        resources:
            mem_mb=NEEDS["mem_mb"],
            runtime=NEEDS["minutes"],
            gpu=PIPELINE.gpus,
        params:
            command=PIPELINE.command,
            threads=PIPELINE.threads_of,
        shell:
            "{params.command:q} {wildcards.key} {params.threads} > {log:q}"


rule evmill_jobs:
    input:
        PIPELINE.scheduled,


rule evmill_own_files:
    input:
        PIPELINE.own_files,


onstart:
    PIPELINE.start()


onsuccess:
    PIPELINE.finish()
