"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from jaxsched.plots.design import descent, history
from jaxsched.plots.runs import distribution, rates, trace
from jaxsched.plots.site import cost, year
from jaxsched.plots.style import band
from jaxsched.plots.sunlight import weather
from jaxsched.plots.sweeps import heatmap, lines

__all__ = [
    "band",
    "cost",
    "descent",
    "distribution",
    "heatmap",
    "history",
    "lines",
    "rates",
    "trace",
    "weather",
    "year",
]
