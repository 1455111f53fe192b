"""The invariance suite: verdicts and confidence limits must not depend on how a problem is written.

`generator` draws a problem from one of the `families`, `rewritings` writes it in other ways, and
`suite.run_seed` analyses each `formulation`. `comparison` judges the results against each other,
and `reference` against profiles of the `closed_forms` that use no code of the package.
"""
