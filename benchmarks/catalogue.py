"""Every benchmark, by name, in the order of the manual."""

from collections.abc import Callable, Iterator

from benchmarks import large
from benchmarks.markdown import Table
from benchmarks.settings import Settings
from benchmarks.tables import comparison, engine, kernels, papers, production, scaling, survey

_ALL = (
    production.production,
    production.image,
    survey.fill,
    comparison.peers,
    comparison.baselines,
    kernels.kernels,
    engine.identity,
    engine.scan,
    engine.safety,
    engine.ranks,
    engine.first,
    scaling.scaling,
    large.large,
    papers.liu,
    papers.ely,
    papers.wu,
    papers.popa,
)
BENCHMARKS: dict[str, Callable[[Settings], Iterator[Table]]] = {f.__name__: f for f in _ALL}
QUICK = ("production", "baselines", "kernels", "scan", "safety", "first")
"""These need nothing but flowcore."""
UNTIMED = ("liu", "ely", "wu", "popa")
