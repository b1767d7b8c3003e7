from . import api as api
from . import downlink as downlink
from . import network as network
from .api import (
    evaluate,
    fill_links,
    least_fronthaul,
    lsfd_rates,
    measure,
    schedule,
    solve,
    upper_bound,
)
from .base.input_warnings import InputWarning
from .network.files import load_channels
from .network.parameters import CellFree, FileScenario, Network
from .problem import Problem
from .report import merge_sweep
from .report.outside import add_rates
from .report.plots import (
    plot_convergence,
    plot_rate_cdf,
    plot_rate_vs_cluster_size,
    plot_rate_vs_fronthaul,
    plot_sweep,
)
from .report.style import figure_style
from .report.summary import summarize
from .schemes.scheme import Scheme
from .simulation.drawing import draw_problem
from .simulation.results import load_results
from .simulation.runner import simulate
from .simulation.study import PowerModel, Scheduler, Solver, Study
from .solution import Evaluation, Measurement, Provision, Schedule, Solution, Status
from .sweeps import sweep

__all__ = [
    "CellFree",
    "Evaluation",
    "FileScenario",
    "InputWarning",
    "Measurement",
    "Network",
    "PowerModel",
    "Problem",
    "Provision",
    "Schedule",
    "Scheduler",
    "Scheme",
    "Solution",
    "Solver",
    "Status",
    "Study",
    "add_rates",
    "downlink",
    "draw_problem",
    "evaluate",
    "figure_style",
    "fill_links",
    "least_fronthaul",
    "load_channels",
    "load_results",
    "lsfd_rates",
    "measure",
    "merge_sweep",
    "plot_convergence",
    "plot_rate_cdf",
    "plot_rate_vs_cluster_size",
    "plot_rate_vs_fronthaul",
    "plot_sweep",
    "schedule",
    "simulate",
    "solve",
    "summarize",
    "sweep",
    "upper_bound",
]
