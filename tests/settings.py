"""Building engines by hand, for the tests that look below the public interface."""

import numpy as np

from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.models.base import dynamics_of, structure_of


def setting_of(model, cascades, sources):
    data = dataset_of(cascades)
    return Setting(topology_of(model.graph), structure_of(model), Evidence(data, sources, data.summary))


def dynamics(model):
    return structure_of(model).with_cells(dynamics_of(model).cells)


def everyone(model):
    return np.ones(model.graph.num_nodes, dtype=bool)
