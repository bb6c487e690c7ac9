"""The state-transition graph of a problem or an MDP, under its optimal policy."""

from typing import Any

from dp.graph import MAX_NODES, check_graph_size, transition_graph
from leadtime.files.export import AnyModel, exporting_solver, program_of
from leadtime.model.money import COSTS, framing_of
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.model.problem import Problem
from leadtime.solving.general.problem import is_general
from validation.proof import Proof, prove


def graph(source: AnyModel, time_limit: TimeLimit = None) -> Any:
    """The MDP as a graph, with its probabilities, rewards, values, flows and optimal actions.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        A networkx DiGraph. Its ``graph["verdict"]`` is the certificate's, and ``graph["proven"]`` says whether that
        holds.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.
    """
    proof = _proof(source, deadline := deadline_of(time_limit))
    deadline.report("building the graph")
    with deadline.enforced():
        network = transition_graph(proof.mdp, proof.policy)
    network.graph.update(verdict=proof.certificate.verdict, proven=proof.certificate.ok)
    if not is_general(source) and framing_of(Problem.of(source).scenario) is COSTS:
        network.graph["is_of_costs"] = True  # its values and rewards stay profits, but a picture shows costs
    return network


def _proof(source: AnyModel, time_limit: TimeLimit) -> Proof:
    """The optimum to draw. The size is checked before the solve, so that a refusal is quick."""
    if is_general(source):
        mdp, side = program_of(source)
        check_graph_size(mdp)
        return prove(mdp, side, method="dp", budget=deadline_of(time_limit))
    solver = exporting_solver(source, time_limit, usable_pairs=MAX_NODES // 2)  # its states are nodes too
    check_graph_size(solver.stored().mdp)
    return solver.proof()
