# Each rule runs the function of the same name in workflow/evmill/steps/.
#
# A job's output is a stamp, data/build/<step>/<sequence>/<key>.done, which lists the files beside it. The key is a hash
# of the step's version, its settings, its inputs' keys and the raw files that it reads. STEP knows the planned jobs:
# STEP.reads("depth") gives a job's input stamps in data/build/depth, and none where that step does not apply.
# A higher priority lets the long chains of rules start first.

STEP = PIPELINE.directives

# A sequence that fails one of these quick rules runs no network.
EARLY_CHECKS = STEP.passed("samples", "sweeps", "tables", "imported_labels")


# Only `--sdm apptainer` uses the image. workflow/evmill.def builds it.
container: "evmill.sif"


include: "ingest.smk"
include: "align.smk"
include: "images.smk"
include: "labels.smk"
include: "lidar.smk"
include: "dataset.smk"
include: "baselines.smk"
include: "plugins.smk"


rule evmill_fetch:
    """Takes the result that somebody else has recorded, in place of running its job."""
    input:
        STEP.reads(),
    output:
        stamp=STEP.stamp("evmill_fetch"),
    log:
        STEP.log("evmill_fetch"),
    localrule: True
    shell:
        STEP.command


container: STEP.outer_container


rule evmill_jobs:
    """Asks for the jobs that `evmill build` has found to be stale."""
    input:
        PIPELINE.scheduled,


rule evmill_own_files:
    """Asks for the files under data/ that your own rules make."""
    input:
        PIPELINE.own_files,


STEP.check_rules()


onstart:
    PIPELINE.start()


onsuccess:
    PIPELINE.finish()
