"""E. coli O157 in 20 pens of 8 cattle, each tested by two imperfect methods (Touloupou and others 2020).

python scripts/examples/e_coli.py data/studies/ecoli-o157/tests.csv
"""

import sys

import networkx as nx
import pandas as pd

import dmptorch as dt

PUBLISHED = {
    "background": 0.009,
    "alpha": 0.011,
    "recovery": 1 / 9.365,
    "source": 0.098,
    "sensitivity[rams]": 0.777,
    "sensitivity[faecal]": 0.466,
}

rows = pd.read_csv(sys.argv[1])
rows = rows.assign(node=8 * (rows["pen"] - 1) + rows["animal"] - 1, time=rows["day"] - 1)
tests = rows.melt(["node", "time"], ["rams", "faecal"], var_name="kind", value_name="result")
stays = rows.groupby("node", as_index=False).agg(leave=("time", "max")).assign(enter=0)  # six animals left early
seen = dt.Cascades.from_tests(tests, horizon=99, sensitivity="learned").with_stays(stays)

pens = dt.Graph.from_networkx(nx.disjoint_union_all([nx.complete_graph(8)] * 20))
result = dt.fit(dt.SIS(pens, tied="all", background=0.01), seen, hidden_sources="learned")
print(result.coefficients().assign(published=pd.Series(PUBLISHED)).round(4).to_string())
