"""Totals and probabilities beside Storm's sound mode, and Storm's verdict on our DRN files."""

import json
import os
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import leadtime
from benchmarks.cases import DATA, Row, agree, case, proven
from benchmarks.measure import timed

_REPEATS = 5
# A job of many parts, on a machine that wears. Scrap must be made again, and a repair makes the machine new.
_WORKSHOP = """mdp
module workshop
  made : [0..{parts}] init 0;
  wear : [0..49] init 0;
  [slow] made<{parts} & wear<49 -> 0.9:(made'=made+1) + 0.05:(made'=made+1)&(wear'=wear+1) + 0.05:(wear'=wear+1);
  [fast] made<{parts} & wear<48 -> 0.5:(made'=made+1) + 0.3:(made'=made+1)&(wear'=wear+1) + 0.2:(wear'=wear+2);
  [repair] made<{parts} & wear>0 -> 0.8:(wear'=0) + 0.2:true;
  [] made={parts} -> true;
endmodule
rewards "time"
  [slow] true : 2 + wear/20;
  [fast] true : 1 + wear/10;
  [repair] true : 12;
endrewards
label "goal" = made={parts};
"""
# A robot may slip in any direction. It must cross a grid of 150 by 150 with scattered holes.
_ICE = """mdp
formula fell = mod(7*x*x + 13*y*y + 3*x*y + x + 5*y, 41) = 7;
formula moving = !fell & (x<149 | y<149);
module robot
  x : [0..149] init 0;
  y : [0..149] init 0;
  [east] moving -> 0.85:(x'=min(x+1,149)) + 0.05:(x'=max(x-1,0)) + 0.05:(y'=min(y+1,149)) + 0.05:(y'=max(y-1,0));
  [west] moving -> 0.05:(x'=min(x+1,149)) + 0.85:(x'=max(x-1,0)) + 0.05:(y'=min(y+1,149)) + 0.05:(y'=max(y-1,0));
  [north] moving -> 0.05:(x'=min(x+1,149)) + 0.05:(x'=max(x-1,0)) + 0.85:(y'=min(y+1,149)) + 0.05:(y'=max(y-1,0));
  [south] moving -> 0.05:(x'=min(x+1,149)) + 0.05:(x'=max(x-1,0)) + 0.05:(y'=min(y+1,149)) + 0.85:(y'=max(y-1,0));
  [] !moving -> true;
endmodule
rewards "time"
  true : 1;
endrewards
label "goal" = x=149 & y=149;
label "stopped" = !moving;
"""


def _built(text: str, path: Path) -> Path:
    """Has Storm build a PRISM model, and write it as UMB."""
    import stormpy

    path.with_suffix(".prism").write_text(text)
    model = stormpy.build_model(stormpy.parse_prism_program(str(path.with_suffix(".prism"))))
    stormpy.io.export_to_umb(model, str(path))
    return path


def _storm(model: Any, question: str) -> float:
    import stormpy

    wanted = stormpy.parse_properties(question)[0]
    result = stormpy.model_checking(model, wanted, environment=stormpy.environments.sound())
    return float(result.get_value(model.initial_states[0]))


def _side_by_side(path: Path, reward: str | None, sense: str, repeats: int) -> tuple[float, float, float, int]:
    """Our seconds with the certificate, and Storm's; the value, and the states. Loading is not timed."""
    import stormpy

    mdp = leadtime.load_mdp(path, until="goal", reward=reward, sense=sense).mdp
    ours, solution = timed(partial(proven, mdp), repeats)
    question = ("P" if reward is None else f'R{{"{reward}"}}') + f'{sense}=? [ F "goal" ]'
    options = stormpy.io.UmbImportOptions()
    options.build_state_valuations = False
    model = stormpy.build_model_from_umb(str(path), options=options)
    theirs, found = timed(partial(_storm, model, question), repeats)
    agree(f"Storm on {path.name}", found, solution.objective, 2e-6)
    return ours, theirs, solution.objective, model.nr_states


def published() -> Iterator[Row]:
    """The models are not part of the project. QVBS_MODELS names their folder; see docs/benchmarks.md."""
    if "QVBS_MODELS" not in os.environ:
        yield "The Quantitative Verification Benchmark Set", "QVBS_MODELS is not set", "", None
        return
    folder, ratios = Path(os.environ["QVBS_MODELS"]), []
    for asked in json.loads((folder / "expected.json").read_text()):
        path, reward, sense = folder / f"{asked['model']}.umb", asked["reward"], asked["sense"]
        ours, theirs, value, states = _side_by_side(path, reward, sense, _REPEATS)
        work = f"{asked['model']}, {sense} {reward or 'probability'}, {states:,} states"
        agree(work, value, asked["value"], 1e-7)
        mdp = leadtime.load_mdp(path, until="goal", reward=reward, sense=sense).mdp
        with_lp, solution = timed(partial(leadtime.solve_mdp, mdp), 1, warm_up=False)
        ratios.append(ours / theirs)
        measured = f"{ratios[-1]:.2f} times: {1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms"
        measured += f"; {with_lp:.1f} s for {solution.certificate.kind}"
        yield work, measured, "5 times, or 0.1 s", ours <= max(5 * theirs, 0.1)
    mean = statistics.geometric_mean(ratios)
    yield f"The geometric mean of {len(ratios)} ratios", f"{mean:.2f}", "2", mean <= 2


def growth(folder: Path) -> Iterator[Row]:
    for parts in (200, 2_000, 20_000):
        path = _built(_WORKSHOP.format(parts=parts), folder / f"workshop-{parts}.umb")
        loading, _ = timed(partial(leadtime.load_mdp, path, until="goal", reward="time", sense="min"), 1, False)
        ours, theirs, _, states = _side_by_side(path, "time", "min", 1)
        measured = f"{ours / theirs:.2f} times: {ours:.2f} s against {theirs:.2f} s; loaded in {loading:.2f} s"
        yield f"A workshop of {states:,} states", measured, "", None
    ice = _built(_ICE, folder / "ice.umb")
    for until, reward in (("goal", None), ("stopped", "time")):
        mdp = leadtime.load_mdp(ice, until=until, reward=reward, sense="max" if reward is None else "min").mdp
        seconds, _ = timed(partial(proven, mdp), 1)
        yield f"A slippery grid of {mdp.n_states:,} states, {reward or 'probability'}", f"{seconds:.1f} s", "", None


def round_trips(folder: Path) -> Iterator[Row]:
    """Storm reads each export, and must find our optimum for the property in its first line."""
    import stormpy

    files = [leadtime.load_mdp(path) for path in sorted((DATA / "mdps").rglob("*.json")) if path.stem != "expected"]
    optima: list[tuple[Any, float]] = [(f, leadtime.solve_mdp(f.mdp).objective) for f in files if not f.constraints]
    until_a_label = leadtime.load_mdp(
        DATA.parents[1] / "examples/mdps/sender.drn", until="sent", reward="time", sense="min"
    )
    optima.append((until_a_label, leadtime.solve_mdp(until_a_label.mdp).objective))
    paper = leadtime.load(case("paper"))
    for_ever = paper.replace(cycles="infinite", max_stock=12)
    for scenario in (paper, leadtime.load(case("capacity")), for_ever, for_ever.replace(discount=0.9)):
        optima.append((scenario, leadtime.solve(scenario).profit))
    path = folder / "model.drn"
    for number, (source, optimum) in enumerate(optima, start=1):
        leadtime.export(source, path)
        wanted = stormpy.parse_properties(path.read_text().partition("\n")[0].removeprefix("// Check: "))[0]
        model = stormpy.build_model_from_drn(str(path))
        found = stormpy.model_checking(model, wanted).get_value(model.initial_states[0])
        agree(f"Storm on DRN export {number}", found, optimum, 1e-4)
    yield "Storm confirms the optimum of DRN exports", f"{len(optima)} models", "", None
