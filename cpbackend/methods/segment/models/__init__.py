"""What a segment may cost. `cost` says what the searches ask of one, and each other file is one."""

from cpbackend.methods.segment.models.cost import Cost
from cpbackend.methods.segment.models.mean import Mean
from cpbackend.methods.segment.models.normal import Normal
from cpbackend.methods.segment.models.poisson import Poisson
from cpbackend.methods.segment.models.rbf import Rbf
from cpbackend.methods.segment.models.trend import Trend

__all__ = ["COSTS", "Cost", "Mean", "Rbf"]

COSTS: dict[str, Cost] = {cost.name: cost for cost in (Mean(), Trend(), Normal(), Poisson(), Rbf())}
