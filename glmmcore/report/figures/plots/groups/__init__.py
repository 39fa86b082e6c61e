"""The figure that papers print: a panel for each cell type, with its share by group or along a number.

`figure.py` lays out a page. It gets each panel's points and fit from `panel.py`, the text under the panels
from `x_labels.py`, the q-values over them from `q_values.py`, and the legend from `legend.py`.

A panel's `points` are a table from `Analysis.shares`. It has a row for each sample, with the covariate's
`value` and the type's `events` among so many `cells`, and its index starts with the donor.
"""
