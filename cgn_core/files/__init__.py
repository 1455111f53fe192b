"""Reading users' text and YAML files, however they were saved."""
