from evmill.project.workflow import Pipeline

PIPELINE = Pipeline(workflow)


rule all:
    input:
        PIPELINE.stamps,


include: PIPELINE.rules
