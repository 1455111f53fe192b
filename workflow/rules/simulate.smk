# What to measure next, and simulated replicates. Each job continues from the outcomes that it kept.
rule design:
    input:
        rules.analyse.output,
    output:
        touch(study.markers + "/{problem}/design.done"),
    params:
        order=study.design_order,
    log:
        study.logs + "/{problem}/design.log",
    priority: 1
    resources:
        **study.resources,
    shell:
        JOB


rule replicate:
    input:
        study.problem_files,
        rules.analyse.output,
    output:
        touch(study.markers + "/{problem}/replicates-{batch}.done"),
    params:
        order=study.replicate_order,
    log:
        study.logs + "/{problem}/replicates-{batch}.log",
    resources:
        **study.resources,
    shell:
        JOB


rule gather:
    input:
        study.batch_markers,
    output:
        touch(study.markers + "/{problem}/replicates.done"),
    params:
        order=study.replicate_order,
    log:
        study.logs + "/{problem}/replicates.log",
    resources:
        **study.resources,
    shell:
        JOB
