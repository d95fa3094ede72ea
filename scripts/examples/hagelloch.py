"""Who infected whom in the measles epidemic of Hagelloch, from the days of the first symptoms alone.

python scripts/examples/hagelloch.py data/studies/hagelloch/children.csv
"""

import sys

import numpy as np
import pandas as pd

import dmptorch as dt

children = pd.read_csv(sys.argv[1])

# Any child can infect any other: at home, in a class, or elsewhere in the village.
source, target = np.nonzero(~np.eye(len(children), dtype=bool))
home, grade = children[["x.loc", "y.loc"]].to_numpy(), children["CL"].to_numpy()
at_home = (home[source] == home[target]).all(axis=1)
in_class = (grade[source] == grade[target]) & (grade[source] != "preschool")
setting = np.select([at_home, in_class], ["household", grade[source]], "village")
graph = dt.Graph(np.stack([source, target]), labels=children["PN"])

# The clock runs from symptoms to symptoms, so the latent period is the least wait between a case and those it causes.
days = np.floor(children["tPRO"].to_numpy())
seen = dt.Cascades.from_times([days - days.min()], np.ptp(days) + 1, labels=children["PN"])
model = dt.SEIR(graph, tied=setting, latent=[0] * 6 + [1], infectious=[0] * 6 + [1], background=1e-4)

result = dt.fit(model, seen)
print(result.coefficients().round(4), dt.reproduction(result).round(2), sep="\n")

named = dt.reconstruct(result.model, seen, 0).to_frame()["infector"]
is_recorded = children["IFTO"].notna()
print(f"names {(named == children['IFTO'])[is_recorded].sum()} of the {is_recorded.sum()} recorded infectors")
