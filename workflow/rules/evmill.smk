# A job's one declared output is a stamp named by its key, and its inputs are ancient, so Snakemake asks only whether
# a file exists. The key is all that reaches the shell; the job looks up the rest.
RUN = "{params.python:q} -P -m evmill.steps {wildcards.key} {threads} > {log:q}"


# Jobs run in the Python that runs Snakemake. Only with --sdm apptainer, this names your own image that holds it.
container: "evmill.sif"


wildcard_constraints:
    name="[^/]+",
    key="[0-9a-f]{20}",


include: "recordings.smk"
include: "alignment.smk"
include: "images.smk"
include: "labels.smk"
include: "lidar.smk"
include: "dataset.smk"
include: "baselines.smk"


onstart:
    PIPELINE.start()


onsuccess:
    PIPELINE.finish()
