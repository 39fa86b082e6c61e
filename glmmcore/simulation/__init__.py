"""The simulation study of Gao, Mo and Lyu ("the paper"), and designs like it.

`settings.py` lists the settings, `designs.py` simulates their data, and `replicates.py` fits those.
`coverage.py` summarises the fits, and `paper.py` compares the summary with the printed tables.

The notation is the paper's: a data set has g clusters, and each has at least m_L rows.
"""
