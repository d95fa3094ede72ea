"""Every command's arguments."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from dmptorch import __version__
from dmptorch.cli import cascade_flags, graph_flags, outbreak_flags, regression_flags, table_flags

METHODS = ("auto", "dmp-likelihood", "dmp", "dmp-star", "dmp-ml", "dmp-star-ml", "mle", "hts", "em")
MODELS: tuple[str, ...] = ("si", "ic", "sir", "seir", "sis", "sirs", "compartments", "delayed-si")
MODELS += ("continuous-si", "continuous-sir", "threshold", "rumour")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)  # a new flag would break the abbreviations of old ones

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """An optional CASCADES may follow the flags, where argparse has already taken it to be absent."""
        options, rest = super().parse_known_args(args, namespace)
        is_open = any(action.dest == "cascades" and action.nargs == "?" for action in self._actions)
        if is_open and options.cascades is None and rest and (rest[0] == "-" or not rest[0].startswith("-")):
            options.cascades = rest.pop(0)
        return options, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def number(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


def numbers(text: str) -> list[float]:
    return [number(part) for part in names(text)]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dmptorch", description="Learn who transmits to whom from partly observed cascades.")
    parser.add_argument("--version", action="version", version=f"dmptorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add in _COMMANDS.items():
        command = commands.add_parser(name, help=add.__doc__, description=add.__doc__)
        add(command)
        if name != "demo":
            table_flags.add(command)
        if name not in ("predict", "inspect"):
            command.add_argument("--seed", type=int, default=0, help="for every random step (default: 0)")
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    """Learn simulated couplings on a real network with a quarter of its nodes hidden, and write a report."""
    parser.add_argument(
        "--log-dir", metavar="DIR", default="runs/demo", help="for the report and TensorBoard (default: runs/demo)"
    )


def _inspect(parser: argparse.ArgumentParser) -> None:
    """Show how a file is read: its layout, columns, clock, counts, first rows and all that is left out."""
    parser.add_argument("file", metavar="FILE", help="cascades, a network, contacts, states, tests or stays")
    parser.add_argument(
        "--as",
        dest="kind",
        choices=("cascades", "graph", "contacts", "states", "tests", "stays"),
        help="(default: from the flags and the file)",
    )
    parser.add_argument("--rows", type=int, metavar="N", default=10, help="how many to show (default: 10)")
    parser.add_argument("--continuous", action="store_true", help="keep fractions of a step, as continuous models do")
    _horizon(parser, None)
    cascade_flags.add(parser)
    graph_flags.add(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    """Learn the couplings from cascades. With no --graph, learn the edges too."""
    _training(parser)
    group = parser.add_argument_group("learning the edges")
    group.add_argument("--partial", action="store_true", help="--graph is only part of the network; find the rest")
    group.add_argument("--candidates", metavar="FILE", help="the edges that may exist")
    group.add_argument("--threshold", type=float, metavar="P", help="the confidence to keep an edge (default: 0.5)")
    group.add_argument("--edge-sweeps", type=int, metavar="N", help="of the search (default: 180)")
    parser.add_argument("--method", choices=METHODS, default="auto", help="(default: auto)")
    parser.add_argument("--bootstrap", type=int, default=0, metavar="N", help="error bars from N refits")
    group = parser.add_argument_group("large and long fits")
    group.add_argument(
        "--update", dest="fit", metavar="FIT", help="add the cascades to a saved fit, in place of --graph"
    )
    group.add_argument(
        "--chunk-rows", type=int, metavar="N", help="read and fit about N rows at a time; needs --horizon"
    )
    group.add_argument("--checkpoint", metavar="FILE", help="(default: beside --save or --out, until they are written)")
    group.add_argument("--checkpoint-every", type=float, default=60, metavar="SECONDS", help="(default: 60)")
    group.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    group = parser.add_argument_group("options of a method; under auto, they choose em")
    group.add_argument("--max-iterations", type=int, metavar="N", help="after which the fit stops, and says so")
    group.add_argument("--tolerance", type=float, metavar="X", help="for a likelihood, about in standard errors")
    group.add_argument("--dmp-horizon", type=int, metavar="T", help="dmp: match only the first T steps")
    group.add_argument("--correlations", action="store_const", const=True, help="dmp: also match pairs of neighbours")
    group.add_argument("--solver", choices=("gradient", "gauss-newton", "online"), help="dmp (default: gradient)")
    group.add_argument("--rate", type=float, metavar="X", help="dmp: the online step size (default: 5)")
    group.add_argument("--prior", metavar="none|MEAN,STRENGTH", help="em (default: learned)")
    group.add_argument("--sweeps", type=int, metavar="N", help="em: Gibbs sweeps in a round")
    group.add_argument("--starts", type=int, metavar="N", help="em: starts of the search for the best optimum")
    group.add_argument("--draws", type=int, metavar="N", help="em: sample the posterior, and keep so many draws")
    group.add_argument("--samples", type=int, metavar="L", help="hts: simulations for each cascade")
    group.add_argument("--max-cost", type=float, metavar="X", help="mle: table cells an evaluation (default: 3e8)")
    _out(parser, "the table of couplings")
    parser.add_argument("--coefficients-out", metavar="FILE", help="where to write the table of shared parameters")
    parser.add_argument(
        "--validation",
        type=float,
        metavar="SHARE",
        help="also fit without this share of the cascades, and score on it; --log-dir then shows the validation loss",
    )
    parser.add_argument("--report", metavar="FILE", help="write an HTML page; implies --validation 0.2")
    parser.add_argument("--save", metavar="FILE", help="also save the whole fit, for predict, evaluate and dt.load")


def _compare(parser: argparse.ArgumentParser) -> None:
    """Fit with several methods and tabulate their errors and times, or score several --formula on held-out data."""
    _training(parser)
    parser.add_argument(
        "--methods", type=names, metavar="A,B", default=list(METHODS[:3]), help=f"of {', '.join(METHODS)}"
    )
    parser.add_argument("--folds", type=int, metavar="K", default=5, help="for several --formula (default: 5)")
    _out(parser, "the comparison")


def _simulate(parser: argparse.ArgumentParser) -> None:
    """Draw cascades on a network."""
    _origin(parser)
    parser.add_argument("--alpha", type=float, metavar="X", help="one coupling for all (default: uniform in [0, 1])")
    parser.add_argument("--background", type=float, metavar="X", help="the rate of activation from outside")
    parser.add_argument("--cascades", type=int, metavar="M", default=1000, help="how many (default: 1000)")
    _horizon(parser, 10)
    parser.add_argument(
        "--sources",
        type=names,
        metavar="one|A,B",
        help="one random visible node, or these (default: each with chance 1/N)",
    )
    parser.add_argument("--hide", type=float, metavar="SHARE", help="hide this share of the nodes, at random")
    parser.add_argument("--hidden-out", metavar="FILE", help="where to list them; --hide needs it")
    parser.add_argument("--truth-out", metavar="FILE", help="where to write the couplings used")
    _observation(parser)
    outbreak_flags.add_observations(parser, simulates=True)
    _out(parser, "the cascades")


def _predict(parser: argparse.ArgumentParser) -> None:
    """Give each node's chance of being active at each time, from given sources."""
    _fitted(parser)
    parser.add_argument("--sources", type=names, metavar="A,B", required=True)
    _horizon(parser, 10)
    _out(parser, "the table")


def _evaluate(parser: argparse.ArgumentParser) -> None:
    """Score a fit on held-out cascades beside two baselines, or against the true couplings."""
    _fitted(parser)
    parser.add_argument("cascades", metavar="CASCADES", nargs="?", help="held-out cascades")
    parser.add_argument("--train", metavar="FILE", help="the cascades to fit the baselines to")
    parser.add_argument("--truth", metavar="FILE", help="a source,target,alpha table")
    _seen(parser)
    parser.add_argument("--prefix", type=int, metavar="T", help="also score forecasts from the first T steps")
    parser.add_argument("--calibration-out", metavar="FILE", help="where to write the calibration table")
    _out(parser, "the scores")


def _reconstruct(parser: argparse.ArgumentParser) -> None:
    """Infer when hidden nodes activated, where a cascade began, and who infected whom."""
    _fitted(parser)
    _cascades(parser)
    parser.add_argument("--cascade", metavar="NAME", help="which one (default: all)")
    _seen(parser)
    parser.add_argument("--states-out", metavar="FILE", help="where to write the chance of each state in each step")
    parser.add_argument(
        "--prevalence-out", metavar="FILE", help="where to write the expected number infectious, and in each state"
    )
    parser.add_argument("--histories", type=int, metavar="N", help="draw so many, each with its transmission tree")
    parser.add_argument("--histories-out", metavar="FILE", help="where to write them")
    _out(parser, "the table")


def _forecast(parser: argparse.ArgumentParser) -> None:
    """Predict who activates next, and how many, from what has been seen so far."""
    _fitted(parser)
    _cascades(parser)
    parser.add_argument("--steps", type=int, metavar="K", required=True, help="how far ahead")
    _seen(parser)
    parser.add_argument("--total-out", metavar="FILE", help="where to write the total in each step, with its interval")
    parser.add_argument("--prevalence-out", metavar="FILE", help="likewise for the number that are infectious")
    parser.add_argument("--states-out", metavar="FILE", help="where to write the chance of each state in the last step")
    _out(parser, "each node's chance")


def _reproduction(parser: argparse.ArgumentParser) -> None:
    """Give the reproduction number, the secondary attack rate and the generation interval."""
    _fitted(parser)
    parser.add_argument("cascades", metavar="CASCADES", nargs="?", help="for the reproduction number over time")
    parser.add_argument("--by", type=int, metavar="K", help="the steps in a period (default: 1)")
    text = "count only a case's first T steps of trying (without CASCADES, --horizon does too)"
    parser.add_argument("--tries", type=number, metavar="T", help=text)
    _seen(parser)
    parser.add_argument("--report", metavar="FILE", help="write the fit's HTML page, with the number over time")
    _out(parser, "the table")


def _scenario(parser: argparse.ArgumentParser) -> None:
    """Count the cases that a change would have averted, or would avert in a forecast."""
    _fitted(parser)
    _cascades(parser)
    group = parser.add_argument_group("the change")
    text = "give all nodes this value of a covariate, such as vaccinated=1"
    group.add_argument("--set", action="append", metavar="NAME=VALUE", help=text)
    group.add_argument("--nodes", metavar="FILE", help="other covariates, with a row for each node")
    group.add_argument("--scale", type=float, metavar="X", default=1.0, help="a factor on the hazard of all edges")
    group.add_argument("--cut", metavar="FILE", help="a source,target table of directed edges to remove")
    group.add_argument("--isolate", type=int, metavar="K", help="a case transmits for only K steps")
    text = "the first step that is changed (default: 0, or with --steps the first that was not watched)"
    group.add_argument("--from", dest="first_step", type=int, metavar="T", help=text)
    parser.add_argument("--steps", type=int, metavar="K", default=0, help="how far to go on after the end")
    _seen(parser)
    parser.add_argument("--total-out", metavar="FILE", help="where to write the cases by each step")
    parser.add_argument("--report", metavar="FILE", help="write the fit's HTML page, with this scenario")
    _out(parser, "the cases averted")


def _design(parser: argparse.ArgumentParser) -> None:
    """Find the best seeds, the edges to weaken, or couplings that meet targets."""
    _fitted(parser)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--seeds", type=int, metavar="K", help="choose K sources that reach the most nodes")
    task.add_argument(
        "--weaken", type=int, metavar="K", help="choose K edges to weaken, so that the fewest are reached"
    )
    task.add_argument("--targets", metavar="FILE", help="a node,time,active table of chances to meet")
    parser.add_argument("--sources", type=names, metavar="A,B", help="(default for --weaken: each with chance 1/N)")
    parser.add_argument(
        "--factor", type=float, metavar="X", default=0, help="what is left of a weakened edge (default: 0)"
    )
    _horizon(parser, 10)
    _out(parser, "the nodes, edges or couplings")


def _measure(parser: argparse.ArgumentParser) -> None:
    """Choose the nodes to watch, or the times to look, that make the couplings most certain."""
    _origin(parser)
    parser.add_argument("--alpha", type=float, metavar="X", help="a guess of the couplings (default: 0.5)")
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--nodes", type=int, metavar="K", help="choose K nodes")
    task.add_argument("--times", type=int, metavar="K", help="choose K snapshots")
    parser.add_argument("--hidden", metavar="FILE", help="the nodes that cannot be watched, one a line")
    parser.add_argument(
        "--cascades", dest="num_cascades", type=int, metavar="M", default=1000, help="how many will be seen"
    )
    _horizon(parser, 10)
    _out(parser, "the choice")


def _origin(parser: argparse.ArgumentParser) -> None:
    origin = parser.add_mutually_exclusive_group()
    origin.add_argument("--couplings", dest="fit", metavar="FILE", help="a saved fit, or a source,target,alpha table")
    origin.add_argument("--graph", metavar="FILE", help="a network, which gets couplings from --alpha")
    _graph(parser)
    _model(parser)


def _cascades(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cascades", metavar="CASCADES", nargs="?", help="a cascade file, unless --tests is all there is"
    )


def _training(parser: argparse.ArgumentParser) -> None:
    _cascades(parser)
    parser.add_argument("--graph", metavar="FILE", help="the network")
    _graph(parser)
    _model(parser)
    parser.add_argument("--background", choices=("shared", "per-node"), help="learn a rate of activation from outside")
    regression_flags.add(parser)
    _seen(parser)
    parser.add_argument("--truth", metavar="FILE", help="the true source,target,alpha, to report the error")
    parser.add_argument("--log-dir", metavar="DIR", help="for TensorBoard")


def _seen(parser: argparse.ArgumentParser) -> None:
    _horizon(parser, None)
    cascade_flags.add(parser)
    parser.add_argument(
        "--unknown-nodes",
        choices=("add", "drop", "stop"),
        help="for nodes that the graph lacks (default: a new fit adds them, unless they look like mistakes)",
    )
    parser.add_argument("--hidden", metavar="FILE", help="the nodes that were not watched, one a line")
    parser.add_argument(
        "--hidden-sources",
        metavar="yes|no|one|learned|P",
        help="whether nodes not seen at time 0 can be sources, by which law, or with which chance",
    )
    _observation(parser)
    outbreak_flags.add_observations(parser)


def _graph(parser: argparse.ArgumentParser) -> None:
    graph_flags.add(parser)
    text = "places on a map, with the columns node,x,y or node,latitude,longitude; a formula then sees distance"
    parser.add_argument("--coordinates", metavar="FILE", help=text)
    parser.add_argument("--within", type=float, metavar="D", help="the longest distance that an edge spans")
    parser.add_argument("--tied", action="store_true", help="give both directions of an edge one coupling")


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", choices=MODELS, help="the process (default: si, or that of a saved fit)")
    parser.add_argument(
        "--recovery", type=float, metavar="X", help="sir, sis, sirs: the chance of recovering in a step, or its rate"
    )
    parser.add_argument("--waning", type=float, metavar="P", help="sirs: the chance of losing immunity in a step")
    text = """compartments: a TOML file such as transitions = [{before = "S", after = "I", by = "I"},
        {before = "I", after = "R", chance = 0.2}], which may also set sources"""
    parser.add_argument("--transitions", metavar="FILE", help=text)
    for period in ("latent", "infectious"):
        text = f"seir: the mean {period} period to learn from, or the fixed chances of 1, 2, ... steps"
        parser.add_argument(f"--{period}", type=numbers, metavar="MEAN|P1,P2", help=text)
    parser.add_argument(
        "--profile", type=numbers, metavar="K|W1,W2", help="delayed-si: how many ages, or their weights"
    )
    text = "threshold: how many thresholds to learn, or the chances of 1, 2, ... to start from"
    parser.add_argument("--thresholds", type=numbers, metavar="K|P1,P2", help=text)
    parser.add_argument("--stifling", type=float, metavar="P", help="rumour: the chance that a spreader stops another")
    outbreak_flags.add_contacts(parser)


def _fitted(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit, or a source,target,alpha table")
    _model(parser)


def _horizon(parser: argparse.ArgumentParser, default: int | None) -> None:
    text = f"steps 0..T-1 are watched (default: {default or 'just past the last event'})"
    parser.add_argument("--horizon", type=number, metavar="T", default=default, help=text)


def _observation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--snapshots", type=numbers, metavar="T1,T2", help="nodes are seen only at these times")
    parser.add_argument("--noise", type=float, metavar="MEAN", help="times err by a signed Poisson number of steps")


def _out(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--out", metavar="FILE", help=f"where to write {what} (default: stdout)")


_COMMANDS = {
    "demo": _demo,
    "inspect": _inspect,
    "fit": _fit,
    "simulate": _simulate,
    "predict": _predict,
    "evaluate": _evaluate,
    "compare": _compare,
    "reconstruct": _reconstruct,
    "forecast": _forecast,
    "reproduction": _reproduction,
    "scenario": _scenario,
    "design": _design,
    "measure": _measure,
}
