# A plain Snakemake rule. Copy it to the end of your Snakefile.


rule count_boxes:
    input:
        PIPELINE.built("dataset"),
    output:
        "data/build/counts/boxes.txt",
    run:
        import evmill

        dataset = evmill.open_dataset(".")
        with open(output[0], "w") as file:
            for name in dataset.sequences:
                print(name, len(dataset.sequence(name).boxes), file=file)
