from cgn_core.study.workflow import StudyWorkflow

# Reads config/config.yaml, or the file given with --configfile in its place.
study = StudyWorkflow(workflow, simulates=True)
JOB = "{study.python:q} -P -m cgn_core.study.jobs {rule} {params.order:q} >> {log:q} 2>&1"


wildcard_constraints:
    problem="[^/]+",
    solver="[^/]+",
    seed="[0-9]+",
    batch="[0-9]+",


onstart:
    study.start()


onsuccess:
    study.succeed()


onerror:
    study.fail()
