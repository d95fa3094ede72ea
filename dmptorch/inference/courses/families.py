"""Which engines over courses serve a process: those for independent edges, or those for joint reactions."""

from __future__ import annotations

from dmptorch.inference.courses import layout as independent
from dmptorch.inference.courses.gibbs import CourseGibbs
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.reactions import layout as joint
from dmptorch.inference.reactions.engines import ReactionGibbs


def lay_out(setting: Setting) -> Layout:
    return (joint if setting.structure.reacts else independent).lay_out(setting)


def family_of(setting: Setting) -> type[CourseGibbs]:
    """The class of the sampler. Its attributes name the other engines, and their costs."""
    return ReactionGibbs if setting.structure.reacts else CourseGibbs
