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
    standard errors in the root mean square, and below ten times that for all but one coupling in a thousand. With
    several starts, two optima are compared separately in each part of the graph where they differ. A loser that is only
    a few nats behind widens the intervals there, and clears `identifiable`.

    **Loops.** Exact elimination or Gibbs sampling then corrects belief propagation, up to 6e7 message entries in a
    sweep. Beyond that, a note names the nodes whose loops stay uncorrected. The error of sampling is added to the
    standard errors, and the fit has converged if it is below 1.2 of them.

    **Chains.** Where a normal posterior around the optimum would be wrong, four Markov chains sample the posterior.
    They run in these cases:

    - A quarter of the couplings have under 8 effective transmissions or failures, and 1.5e9 operations are enough for
      the chains to mix.
    - Under 100 cascades with unknown times must tell more than 12 parameters.
    - The sources of a cascade are not independent.
    - Times are unknown in continuous time.
    - `draws` asks for them, at any size.

    The second and third are limited to 3e7 operations in an iteration, and so is the fourth under `"auto"`. The first
    two do not apply with `prior=None` or to an update, and only the last two with `refine=False`. Chains need couplings
    that are plain values, and a hazard that is some number of tries of the coupling, as the built-in ones are. The
    notes give the largest split R-hat. If that exceeds 1.3 for a tenth of the parameters, the fit has not converged,
    and says how many draws to ask for.

    **Sources.** Where the chances of being a source are learned, each node has its own. All share one with under 5
    cascades, with under 100 and `prior=None`, or with over 20,000 nodes.

    Args:
        optimizer: makes a torch optimizer from a list of parameters, for the steps that maximise the expected
            likelihood.
        tolerance: in standard errors; 0.03 by default.
        max_iterations: after which the fit stops unconverged; 300 by default.
        prior: `"learned"` from the data, a `Prior`, or `None` for maximum likelihood. A single tied coupling gets
            Jeffreys' prior. Backgrounds and sources have learned priors of their own.
        refine: whether to go beyond belief propagation, by exact elimination, Gibbs sampling or chains.
        sweeps: Gibbs sweeps in a round; by default from 4 on large problems to 200 on small ones.
        starts: of the search for the best optimum, each of which costs about one more fit. By default there are up to 5
            if nodes are hidden, as far as a million operations in a sweep allow.
        draws: sample the posterior, whatever the data and the budget, and keep at least so many draws.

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
