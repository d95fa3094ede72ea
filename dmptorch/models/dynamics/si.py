"""The susceptible-infected process."""

from __future__ import annotations

from dmptorch.models.process import Process


class SI(Process):
    """An active node `k` tries to activate its neighbour `i` in every step, with the chance `alpha_ki`.

    Calling the module runs dynamic message passing. Let `theta_ki(t)` be the chance that `k` has not reached `i`
    through step `t`, and `cavity_ki(t)` the chance that `k` is inactive if `i` is removed. Then

        theta_ki(t) = (1 - alpha_ki) * theta_ki(t - 1) + alpha_ki * cavity_ki(t - 1)

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        background: the chance in each step of activation from outside: one for all nodes, `[N]`, or a `Regression`.
        contacts: for a network that changes, `Contacts`, or `[E, steps]` with each edge's number of tries.
        susceptibility: a `Regression` on the nodes, which scales every hazard on each.

    Examples:
        >>> dt.SI(graph, 0.4, tied=True).alpha.detach()
        tensor([0.4000, 0.4000, 0.4000, 0.4000], dtype=torch.float64)
    """
