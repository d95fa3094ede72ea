"""The default method's options."""

from __future__ import annotations

from dataclasses import dataclass

from dmptorch.data.errors import InputError, whole
from dmptorch.fitting.descent import Stopping
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.method import Method
from dmptorch.fitting.prior import Prior


@dataclass(frozen=True, kw_only=True)
class EM(Method):
    """The default method: infer the unknown times of each cascade, and give each coupling's posterior mean.

    **Optimum.** Newton steps find an optimum. They have converged when the step that is left is below `tolerance`
    standard errors in the root mean square, and below ten times that for all but one coupling in a thousand. Sampling
    takes over sooner, but not before each row is within one standard error. With several starts, two optima are
    compared separately in each part of the graph where they differ. A loser that is only a few nats behind widens the
    intervals there, and clears `identifiable`. Under reinfection a slow and a fast process can explain the same
    visits, so further starts are at the other pace. Where there is no optimum, short chains start there.

    **Loops.** Exact elimination or Gibbs sampling then corrects belief propagation, up to 6e7 message entries in a
    sweep. Beyond that, a note names the nodes whose loops stay uncorrected. The error of sampling is added to the
    standard errors, and the fit has converged if it is below 1.2 of them.

    **Posterior.** The posterior is first taken as normal around the optimum, with a Beta or Gamma shape for each plain
    value. That is tested two standard errors out along each row of `Result.coefficients`, and along up to three edges
    that the data leave unusually open. Where it fails, the posterior is integrated numerically along that axis. Under
    an exact and cheap likelihood of 2 to 7 parameters, importance sampling then gives their joint posterior.

    **Chains.** Four Markov chains sample the posterior where no optimum can stand for it:

    - `draws` asks for them.
    - The model has random effects, or no engine gives its likelihood, as with unknown times in continuous time.
    - The sources of a cascade are not independent.
    - Under 100 cascades with unknown times must tell more than 12 parameters, or under 20 have loops.
    - A sweep of belief propagation would cost as much as five of their iterations, as for rumours over many steps.
    - The test above fails along a row, and the loops are dense.
    - All parameters are rows, and Gibbs sampling finds no optimum.

    The last five are limited to 3e7 operations in an iteration. Chains also run in the following cases, if their
    mixing time predicts that about 5e9 operations are enough:

    - Loops would bias the error bars of a model whose parameters are all rows of the table.
    - A quarter of the edges' own couplings have under 8 effective transmissions or failures.
    - The test above fails along several rows.

    Only the first three reasons apply with `prior=None` or to an update, and only the first two with `refine=False`.
    Under thresholds with up to 12 couplings, they also move those and the thresholds together.
    Chains need a hazard that is some number of tries of the coupling, as the built-in ones are.

    **Convergence of chains.** Each row needs a rank-normalised split R-hat under 1.01, and bulk and tail effective
    sample sizes of 400. Of the values of each edge or node, 99% need an R-hat under 1.1, and the typical one 100
    effective draws. At most 1% of the Hamiltonian trajectories may diverge. Chains that fall short stop after 2e10
    operations and 1,000 iterations, and the fit has then not converged. Those that are near get four times the
    operations.

    **Sources.** Where the chances of being a source are learned, each node has its own. All share one with under 5
    cascades, with under 100 and `prior=None`, or with over 20,000 nodes.

    Args:
        optimizer: makes a torch optimizer from a list of parameters, for the weights of a coupling module that has
            over 12.
        tolerance: in standard errors; 0.03 by default.
        max_iterations: after which the fit stops unconverged; 300 by default.
        prior: `"learned"` from the data, a `Prior`, or `None` for maximum likelihood. Up to 12 types of edge get
            Jeffreys' prior, as do other shared chances. Those of a test or a report get a flat one. The nodes' own
            values have learned priors of their own.
        refine: whether to go beyond belief propagation, by exact elimination, Gibbs sampling or chains.
        sweeps: Gibbs sweeps in a round; by default from 4 on large problems to 200 on small ones.
        starts: of the search for the best optimum, each of which costs about one more fit. By default there are up to 5
            if nodes are hidden, as far as a million operations in a sweep allow, and one more under reinfection.
        draws: sample the posterior, whatever the data and the budget, and keep at least so many draws. Chains that
            have not converged may then run for four times as many iterations each.

    Examples:
        >>> dt.fit(dt.SI(graph), cascades, dt.EM(prior=None)).method
        'em'
    """

    prior: PriorOption = "learned"
    refine: bool = True
    sweeps: int | None = None
    starts: int | None = None
    draws: int | None = None

    _name = "em"
    _default_stopping = Stopping(0.03, 300)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.prior, Prior | None) and self.prior != "learned":
            raise InputError(f"prior is {self.prior!r}; give 'learned', None, or dt.Prior(mean, strength)")
        for name in ("sweeps", "starts", "draws"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name), 1)
