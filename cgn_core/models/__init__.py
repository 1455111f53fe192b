"""Models: equations and SBML as symbolic systems; Python functions and commands as black boxes."""
