"""Age, vaccination and antivirals in the spread of influenza within Hong Kong households.

python scripts/examples/hong_kong.py data/studies/hong-kong/people.csv
"""

import sys

import pandas as pd

import dmptorch as dt

table = pd.read_csv(sys.argv[1])
table["index"] = table["member"] == 0
table["child"] = (table["age"] <= 18).astype(int)
table["vaccinated"] = table["vaccinated"].clip(lower=0)  # seven people's status is unknown; they count as unvaccinated
study = dt.read_households(table, "household", time="onset", end="end_followup")
print(*study.notes, sep="\n")


def model(formula):
    """The clock runs from symptoms to symptoms, so the profile is the hazard of the serial interval."""
    return dt.DelayedSI(study.graph, dt.Regression(formula, nodes=study.people), profile=7)


full = "target_child + target_vaccinated + source_antiviral"
print(dt.fit(model(full), study.cascades).summary())

formulas = ["1", "target_child", full, f"{full} + source_child"]
scores = dt.compare({formula: model(formula) for formula in formulas}, study.cascades)
print(scores.iloc[:, :4].round(1).to_string(index=False))
