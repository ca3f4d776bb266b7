# A plug-in's step gets its rule from its signature, and from the arguments of its `@step`.

for PLUGIN, NEEDS in STEP.plugins.items():

    rule:
        """Runs a plug-in's step."""
        name:
            PLUGIN
        input:
            STEP.reads(),
            checks=EARLY_CHECKS if NEEDS["may_wait"] else [],
        output:
            stamp=STEP.stamp(PLUGIN),
        log:
            STEP.log(PLUGIN),
        benchmark:
            STEP.benchmark(PLUGIN)
        threads: STEP.threads(NEEDS["threads"])
        resources:
            mem_mb=STEP.memory(NEEDS["mem_mb"]),
            runtime=NEEDS["minutes"],
            gpu=STEP.gpus,
        shell:
            STEP.command
