"""Small SBML models, written from formulas."""

import libsbml


def sbml_text(
    species=None, parameters=None, size=1.0, reactions=(), rates=None, rules=None, events=()
):
    """One compartment, `cell`. A reaction is (from, to, rate); an event (trigger, changes).

    A third part of an event may give its `priority`, `persistent`, `initially` and `kept`.
    """
    document = libsbml.SBMLDocument(3, 2)
    model, formula = document.createModel(), libsbml.parseL3Formula
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(size), cell.setSpatialDimensions(3), cell.setConstant(False)
    for name, value in (species or {}).items():
        entry = model.createSpecies()
        entry.setId(name), entry.setCompartment("cell"), entry.setInitialConcentration(value)
        entry.setHasOnlySubstanceUnits(False), entry.setBoundaryCondition(False)
        entry.setConstant(False)
    for name, value in (parameters or {}).items():
        entry = model.createParameter()
        entry.setId(name), entry.setConstant(False)
        if value is not None:
            entry.setValue(value)
    for index, (source, target, rate) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"reaction{index}"), reaction.setReversible(False)
        for name, create in ((source, reaction.createReactant), (target, reaction.createProduct)):
            if name:
                part = create()
                part.setSpecies(name), part.setStoichiometry(1), part.setConstant(True)
        reaction.createKineticLaw().setMath(formula(rate))
    for entries, create in ((rates, model.createRateRule), (rules, model.createAssignmentRule)):
        for name, text in (entries or {}).items():
            rule = create()
            rule.setVariable(name), rule.setMath(formula(text))
    for index, (condition, changes, *more) in enumerate(events):
        event, options = model.createEvent(), dict(*more)
        event.setId(f"event{index}"), event.setUseValuesFromTriggerTime(options.get("kept", True))
        if "priority" in options:
            event.createPriority().setMath(formula(options["priority"]))
        trigger = event.createTrigger()
        trigger.setMath(formula(condition))
        trigger.setInitialValue(options.get("initially", False))
        trigger.setPersistent(options.get("persistent", True))
        for name, text in changes.items():
            change = event.createEventAssignment()
            change.setVariable(name), change.setMath(formula(text))
    return libsbml.writeSBMLToString(document)
