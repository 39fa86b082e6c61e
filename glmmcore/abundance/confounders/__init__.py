"""Whether an unused column, or a part of the names, removes a finding. docs/checks.md has the method."""
