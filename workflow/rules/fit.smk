# Outputs are markers: Snakemake removes a job's outputs first, and a store must survive to be resumed.
rule fit:
    input:
        study.problem_files,
    output:
        touch(study.markers + "/{problem}/{solver}/seed-{seed}.done"),
    params:
        order=study.fit_order,
    log:
        study.logs + "/{problem}/{solver}/seed-{seed}.log",
    resources:
        **study.resources,
    shell:
        JOB


rule analyse:
    input:
        study.fit_markers,
    output:
        touch(study.markers + "/{problem}/analysis.done"),
    params:
        order=study.analysis_order,
    log:
        study.logs + "/{problem}/analysis.log",
    priority: 1
    resources:
        **study.resources,
    shell:
        JOB
