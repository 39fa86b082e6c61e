"""How `glmmcore init` guesses a first config. `commands/init.py` calls these steps in order.

1. `inputs.py` reads every column of the files.
2. `roles.py` guesses the donor, the sample, the cell type and the count, and gives a `Draft`.
3. `covariates.py` chooses the question, the other covariates and the batches.
4. `revisions.py` runs the checks of the design on the draft, and revises it for each doubt.
5. `config_text.py` writes the config, and `overview.py` sums up the study.

Where the data allow several readings, `interview.py` asks the user or takes the likeliest. The thresholds in
this folder are rules of thumb. They decide only what is guessed, which the user sees and can change.
"""
