"""How the spread of a virus among 520 tomato plants falls with distance (Hughes and others 1997).

python scripts/examples/tomato_virus.py data/studies/tomato-virus/plants.csv
"""

import sys

import pandas as pd

import dmptorch as dt

plants = pd.read_csv(sys.argv[1])
field = dt.Graph.from_coordinates(plants[["x", "y"]])
course = [dt.Infection("S", "I", by="I"), dt.Progression("I", "R", duration=[0, 0, 1])]
model = dt.Compartments(field, dt.Regression("np.log(distance)"), transitions=course)

# The six assessments are the steps 0 to 5. Warriyar, Almutiry and Deardon (2020) count three more as free of infection,
# and give the power -1.351 (-1.629 to -1.041).
for title, horizon in (("As published", 9), ("Up to the last assessment", 6)):
    times = (plants["inftime"] - 2).where(plants["inftime"] > 0, horizon)
    result = dt.fit(model, dt.Cascades.from_times(times.to_numpy()[None], horizon))
    print(title, result.coefficients()[["estimate", "lower", "upper"]].round(3).to_string(), sep="\n")
