"""Whether adjusting for an unused column, or for a part of the samples' names, removes a finding.

`candidates.py` lists what could be adjusted for, `screen.py` picks those worth a refit, `refits.py` refits,
and `wording.py` writes the warnings. docs/checks.md has the method.
"""
