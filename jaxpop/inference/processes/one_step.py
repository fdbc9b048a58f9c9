"""The process in which each census is the truth, and is predicted from the one before."""

from dataclasses import dataclass

from jaxpop.arrays import PyTree
from jaxpop.inference.processes.census import Census, Population, Tally
from jaxpop.inference.processes.process import Process, Transition
from jaxpop.models import Equation


@dataclass(frozen=True)
class OneStep(Process):
    """All scatter is process noise, whose law is the observation model.

    The rows of a census scatter around what the expected steps predict, and then become the state. A fit scores
    the rows that it knows; a simulation draws the others from the same law.
    """

    name = "one-step"
    equation = Equation(
        r"N_t = \frac{y_t}{`effort` \cdot `detection`}",
        "Each census is taken as the true state, from which the model predicts the next.",
    )
    acts_at_censuses = True
    draws_rows = True

    def at_census(self, population: Population, state: PyTree, census: Census) -> Transition:
        expected = population.expected(state)
        tally = census.tally
        if census.observer is not None:
            series = census.observer.rows.label
            mean = census.observer.exposure * expected[series]
            observer = census.observer.filled_in(census.observer.replicated(mean))
            tally = Tally.of(observer, self.row_weights(observer), (series,), expected.shape)
        assert tally is not None
        abundance = population.as_counted(population.abundance(state), tally)
        return Transition(population.model.with_abundance(state, abundance), expected)
