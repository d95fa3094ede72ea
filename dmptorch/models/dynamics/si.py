"""The susceptible-infected process."""

from __future__ import annotations

from dmptorch.models.process import Process


class SI(Process):
    """An active node `k` tries to activate its neighbour `i` in every step, with chance `alpha_ki`.

    Calling the module runs dynamic message passing, where `cavity` is the chance that `k` is inactive without `i`:

        theta_ki(t) = (1 - alpha_ki) * theta_ki(t - 1) + alpha_ki * cavity_ki(t - 1)

    Args:
        graph: the network. Leave it out for a model that only scores batches of graphs, with `log_prob(graph=...)`.
        alpha: one coupling for all edges, `[E]` of them, or `[E, steps]` for the steps from 1 on, of which the last
            also serves all later ones. A fit starts from these. Or a `Regression`, or a module that returns
            them, such as `Computed`.
        tied: which edges share a coupling: `True` for the two directions of an edge, `"all"`, or a type for each.
        backend: `"fused"` (compiled CPU kernels), `"scatter"` (PyG ops), or `"auto"`: fused wherever it can run.
        background: the chance in each step of activation from outside the network. A number is shared by all
            nodes and `[N]` gives each its own; a fit learns it. Or a `Regression`.
        contacts: for a network that changes, `Contacts`, or `[E, steps]` with each edge's tries in the steps from 1 on.
    """
