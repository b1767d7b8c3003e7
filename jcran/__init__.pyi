from . import api as api
from . import network as network
from .api import evaluate, solve, upper_bound
from .base.input_warnings import InputWarning
from .network.files import load_channels
from .network.parameters import FileScenario, Network
from .problem import Problem
from .report import merge_sweep
from .simulation.results import load_results
from .simulation.runner import draw_problem, simulate
from .simulation.study import Scheduler, Scheme, Solver, Study
from .solution import Evaluation, Solution, Status

__all__ = [
    "Evaluation",
    "FileScenario",
    "InputWarning",
    "Network",
    "Problem",
    "Scheduler",
    "Scheme",
    "Solution",
    "Solver",
    "Status",
    "Study",
    "draw_problem",
    "evaluate",
    "load_channels",
    "load_results",
    "merge_sweep",
    "simulate",
    "solve",
    "upper_bound",
]
