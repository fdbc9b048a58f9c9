"""The middle of the chain: from one state to the next. Each process holds its draw and its density."""

from jaxpop.inference.processes.one_step import OneStep
from jaxpop.inference.processes.process import Process, Stochastic, Trajectory
from jaxpop.inference.processes.state_space import StateSpace

PROCESSES: dict[str, Process] = {each.name: each for each in (Trajectory(), OneStep(), StateSpace(), Stochastic())}
