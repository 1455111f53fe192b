rule page:
    input:
        study.result_markers,
    output:
        touch(study.markers + "/{problem}/page.done"),
    params:
        order=study.page_order,
    log:
        study.logs + "/{problem}/page.log",
    resources:
        **study.resources,
    shell:
        JOB


rule index:
    localrule: True
    input:
        study.page_markers,
    output:
        touch(study.markers + "/index.done"),
    params:
        order=study.index_order,
    log:
        study.logs + "/index.log",
    shell:
        JOB
