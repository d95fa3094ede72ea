"""Small jobs that compile the kernels. Workers share them out, and then load each other's from Numba's cache."""

import networkx as nx
import pandas as pd
import torch

import dmptorch as dt

LOOPS = dt.Graph.from_networkx(nx.complete_graph(4))


def times():
    seen = dt.simulate(dt.SI(LOOPS, 0.3), 20, 4, sources="one").hide([1, 2])
    dt.fit(dt.SI(LOOPS), seen, dt.EM(draws=1, starts=1))
    dt.fit(dt.ContinuousSI(LOOPS), dt.simulate(dt.ContinuousSI(LOOPS), 20, 2.0, sources=[0]).hide([1]), dt.EM(draws=1))


def one_test(model):
    seen = dt.Cascades.from_tests(pd.DataFrame({"node": [1], "time": [6], "result": ["positive"]}), 8)
    dt.reconstruct(model, seen, 0).sample(1)


def sums_and_messages():
    one_test(dt.SIR(LOOPS))
    one_test(dt.SIR(dt.Graph.from_networkx(nx.balanced_tree(2, 3))))


def sampling():
    one_test(dt.SIS(dt.Graph.from_networkx(nx.cycle_graph(30)), 0.3))


def marginals():
    for model in (dt.SI(LOOPS), dt.DelayedSI(LOOPS, profile=2), dt.DelayedSI(LOOPS, profile=3)):
        for rows in (1, 16):
            model(torch.full((rows, 4), 0.2), 4).sum().backward()
        dt.fit(model, dt.simulate(model, 20, 4, sources="one"), dt.DMPLikelihood(max_iterations=1))


JOBS = (times, sums_and_messages, sampling, marginals)
