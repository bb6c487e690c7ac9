"""UMB and DRN files: reading them, asking questions of them, and writing DRN."""

import bz2
import gzip
import io
import itertools
import json
import lzma
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MDPS, ROOT, small

import dp
import leadtime

SENDER = ROOT / "examples" / "mdps" / "sender.drn"
QUICKEST = {"until": "sent", "reward": "time", "sense": "min"}
OPTIONS = ("--until", "sent", "--reward", "time", "--sense", "min")
DOUBLE = {"type": "double", "size": 64}


def words(values, kind="<u8"):
    return np.array(values, dtype=kind).tobytes()


def bits(flags):
    return np.packbits(np.pad(flags, (0, -len(flags) % 64)), bitorder="little").tobytes()


def umb_members(states, goal, state_reward=None):
    """``states`` lists each state's choices, as (name, reward, {target: chance})."""
    choices = [choice for state in states for choice in state]
    names = list(dict.fromkeys(name for name, _, _ in choices))
    system = {"time": "discrete", "#players": 1, "#states": len(states), "#choices": len(choices)}
    system |= {"#branches": sum(len(moves) for _, _, moves in choices), "#choice-actions": len(names)}
    time = {"alias": "time", "applies-to": ["choices", *["states"] * bool(state_reward)], "type": DOUBLE}
    label = {"alias": "sent", "applies-to": ["states"], "type": {"type": "bool"}}
    return {
        "index.json": {
            "format-version": 1,
            "transition-system": system | {"branch-probability-type": DOUBLE},
            "annotations": {"rewards": {"r0": time}, "aps": {"l0": label}},
        },
        "state-to-choices.bin": words(np.cumsum([0, *map(len, states)])),
        "state-is-initial.bin": bits(np.arange(len(states)) == 0),
        "choice-to-branches.bin": words(np.cumsum([0, *(len(moves) for _, _, moves in choices)])),
        "branch-to-target.bin": words([target for _, _, moves in choices for target in moves]),
        "branch-to-probability.bin": words([p for _, _, moves in choices for p in moves.values()], "<f8"),
        "actions/choices/values.bin": words([names.index(name) for name, _, _ in choices], "<u4"),
        "actions/choices/string-mapping.bin": words(np.cumsum([0, *(len(name.encode()) for name in names)])),
        "actions/choices/strings.bin": "".join(names).encode(),
        "annotations/aps/l0/states/values.bin": bits(np.isin(np.arange(len(states)), goal)),
        "annotations/rewards/r0/choices/values.bin": words([reward for _, reward, _ in choices], "<f8"),
        "annotations/rewards/r0/states/values.bin": words(state_reward or [], "<f8"),
    }


def packed(members):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, content in members.items():
            content = json.dumps(content).encode() if isinstance(content, dict) else content
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return archive.getvalue()


def drn_text(states, goal, state_reward):
    lines = ["@type: MDP", "@reward_models", "time", "@nr_states", str(len(states)), "@model"]
    for state, choices in enumerate(states):
        lines.append(f"state {state} [{state_reward[state]}]" + " init" * (state == 0) + " sent" * (state in goal))
        for name, reward, moves in choices:
            lines += [f"\taction {name or '__NOLABEL__'} [{reward}]", *(f"\t\t{t} : {p}" for t, p in moves.items())]
    return "\n".join(lines)


def sender():
    states = [
        [("send", 1, {3: 0.7, 2: 0.3}), ("listen", 2, {1: 0.8, 0: 0.2})],
        [("send", 1, {3: 0.95, 2: 0.05})],
        [("back_off", 3, {0: 1}), ("give_up", 0, {4: 1})],
        [("idle", 0, {3: 1})],
        [("idle", 0, {4: 1})],
    ]
    return umb_members(states, [3])


def solved(path, **question):
    file = leadtime.load_mdp(path, **question)
    solution = leadtime.solve_mdp(file.mdp, file.constraints)
    assert solution.certificate.ok, solution.certificate
    return solution


@pytest.mark.parametrize(
    ("ending", "pack"), [("", bytes), (".gz", gzip.compress), (".xz", lzma.compress), (".bz2", bz2.compress)]
)
def test_both_formats_with_any_compression(cli, ending, pack):
    for name, content in (("m.drn", SENDER.read_bytes()), ("m.umb", packed(sender()))):
        for path in {name, name.upper() + ending}:
            Path(path).write_bytes(pack(content))
            found = cli.json("mdp", path, *OPTIONS)
            assert (found["objective"], found["certificate"]["kind"]) == (pytest.approx(19 / 7), "dp-lp")
            assert (found["policy"][:3], found["unbounded_states"]) == (["send", "send", "back_off"], [4])


@st.composite
def models(draw):
    size = draw(st.integers(2, 4))

    def choice():
        moves = {}
        for share in draw(st.sampled_from([[1.0], [0.5, 0.5], [0.25, 0.75]])):
            target = draw(st.integers(0, size - 1))
            moves[target] = moves.get(target, 0) + share
        return draw(st.sampled_from(["", "a", "b"])), draw(st.sampled_from([0, 0, 1, 3])), moves

    states = [[choice() for _ in range(draw(st.integers(1, 2)))] for _ in range(size)]
    goal = draw(st.lists(st.integers(0, size - 1), min_size=1, max_size=2))
    return states, goal, [draw(st.sampled_from([0, 0, 0, 2])) for _ in range(size)]


def by_enumeration(states, goal, state_reward):
    """For each policy: the chance of reaching the goal, and the total until then, infinite unless that is sure."""
    on_the_way = ~np.isin(np.arange(len(states)), goal)
    for policy in itertools.product(*states):
        step = np.array([[moves.get(target, 0.0) for target in range(len(states))] for _, _, moves in policy])
        step *= on_the_way[:, None]
        visits = np.eye(len(states))
        for _ in range(14):  # doubles the steps that are counted
            visits, step = visits + step @ visits, step @ step
        chance = visits @ ~on_the_way
        earned = (np.array([reward for _, reward, _ in policy]) + state_reward) * on_the_way
        yield chance, np.where(chance > 1 - 1e-9, visits @ earned, np.inf)


@settings(max_examples=2 * settings().max_examples)
@given(models(), st.sampled_from(["min", "max"]), st.sampled_from(["umb", "drn"]))
def test_questions_against_enumeration(tmp_path_factory, model, sense, ending):
    path = tmp_path_factory.getbasetemp() / f"question.{ending}"
    path.write_bytes(packed(umb_members(*model)) if ending == "umb" else drn_text(*model).encode())
    chance, total = getattr(np, sense)(list(by_enumeration(*model)), axis=0)
    solution = solved(path, until="sent", sense=sense)
    assert (solution.objective, *solution.values) == pytest.approx([chance[0], *chance, 0])
    if np.isinf(total[0]):
        with pytest.raises(leadtime.InputError, match="sure to reach 'sent', so the expected total is infinite"):
            leadtime.load_mdp(path, until="sent", reward="time", sense=sense)
    else:
        assert solved(path, until="sent", reward="time", sense=sense).values == pytest.approx(total)


def test_other_objectives():
    assert solved(SENDER, until="sent", horizon=2).objective == pytest.approx(0.9)
    assert solved(SENDER, until="init", horizon=1).objective == 1
    assert solved(SENDER, until="sent", discount=0.5).objective == pytest.approx(0.35 / (1 - 0.3 / 4))
    assert solved(SENDER, reward="time", horizon=1).objective == 2
    assert solved(SENDER, reward="time", criterion="total", sense="min").objective == 1  # by giving up
    assert solved(SENDER, reward="time", criterion="average").objective == 0


def test_a_limit_on_another_reward(cli):
    found = cli.json("mdp", SENDER, *OPTIONS, "--constraint", "energy <= 5.6")
    assert (found["objective"], found["certificate"]["ok"]) == (pytest.approx(3.4), True)
    assert found["constraints"][0]["shadow_price"] == pytest.approx(-6)
    assert solved(SENDER, until="sent", constraints=["energy<=5.25"]).objective == pytest.approx(0.95)
    assert "5.52631" in cli("mdp", SENDER, *OPTIONS, "--constraint", "energy<=5", status=1).stderr
    assert "did you mean 'energy'" in cli.error("mdp", SENDER, *OPTIONS, "--constraint", "enrgy<=5")
    assert "then <=, >= or ==" in cli.error("mdp", SENDER, *OPTIONS, "--constraint", "energy<5")


def test_a_colleagues_policy(cli):
    cli("mdp", SENDER, *OPTIONS, "--policy", "ours.csv")
    assert cli.json("check", SENDER, "ours.csv", *OPTIONS)["optimal"]
    Path("careful.csv").write_text("state,action\n0,listen\n1,send\n2,back_off\n3,idle\n")
    found = cli.json("check", SENDER, "careful.csv", *OPTIONS, status=1)
    assert (found["profit"], found["mistakes"][0]["better"]) == (pytest.approx(3.65 / 0.95), "send")
    assert found["mistakes"][0]["cost"] == pytest.approx(found["loss"])
    Path("quitter.csv").write_text("state,action\n0,send\n2,give_up\n3,idle\n4,idle\n")
    assert "never reaches the label from state 4" in cli("check", SENDER, "quitter.csv", *OPTIONS, status=1).stdout
    Path("values.csv").write_text(f"state,value\n0,{19 / 7}\n1,{9 / 7}\n2,{40 / 7}\n3,0\n")
    assert cli.json("check", SENDER, "values.csv", *OPTIONS)["optimal"]
    Path("values.csv").write_text(f"state,value\n0,{19 / 7}\n1,{9 / 7}\n2,{40 / 7}\n3,0\n4,0\n")
    assert "state 4: 0, not inf" in cli.json("check", SENDER, "values.csv", *OPTIONS, status=1)["problems"][0]


def test_a_markov_chain_as_storm_writes_it(cli):
    text = """// Exported by storm
@type: DTMC
@value_type: rational
@parameters

@placeholders
$0 : 1/3
@reward_models
 Fuel\x20
@nr_states
3
@nr_choices
3
@model
state 0 [7, 1/2] init "x = 0"
//[x=0]
	action 0 [0, 1]
		0 : $0
		1 : 1/3
		2 : 0.3333333333
state 1 [0, 0] "x > 0" [one]
	action 0 [0, 0]
		1 : 1
state 2 [0, 0] "x > 0"
	action 0 [0, 0]
		2 : 1
"""
    Path("m.drn").write_text(text.replace("\n", "\r\n"), encoding="utf-8-sig")
    assert solved("m.drn", until="x > 0", reward="Fuel").objective == pytest.approx(2.25)
    assert solved("m.drn", until="x > 0", reward="default").objective == pytest.approx(10.5)
    assert "The objective is the probability of reaching '[one]'." in cli("mdp", "m.drn", "--until", "[one]").stdout


def test_fractions_branch_rewards_and_members_left_out(cli):
    members = umb_members([[("", 0, {0: 0.5, 1: 0.5})], [("", 0, {1: 1})]], [1])
    index = members["index.json"]
    index["transition-system"] |= {"#players": 0, "branch-probability-type": {"type": "rational"}, "#choice-actions": 0}
    index["annotations"]["rewards"]["r0"]["applies-to"] = ["branches"]
    members["branch-to-probability.bin"] = words([2, 3, 1, 3, 1, 1])
    members["annotations/rewards/r0/branches/values.bin"] = words([3, 30, 5], "<f8")
    del members["state-to-choices.bin"]
    Path("m.umb").write_bytes(packed({f"./{name}": members[name] for name in reversed(members)}))
    assert solved("m.umb", **QUICKEST).objective == pytest.approx(36)


def test_a_deadlock_and_several_starts(cli):
    members = umb_members([[("go", 1, {1: 0.5, 2: 0.5})], [], []], [2])
    Path("m.umb").write_bytes(packed(members | {"state-is-initial.bin": bits([True, True, False])}))
    result = cli("mdp", "m.umb", "--until", "sent", "--json")
    assert json.loads(result.stdout)["objective"] == 0.25
    assert "no choice leaves state 1 and 1 more" in result.stderr
    assert "2 initial states" in result.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": "stochastic", "#players": 0}, "is a CTMC;"),
        ({"time": "urgent-stochastic"}, "is a Markov automaton;"),
        ({"#players": 2}, "is a stochastic game;"),
        ({"#observations": 2}, "is a POMDP;"),
        ({"branch-probability-type": None}, "(LTS);"),
        ({"branch-probability-type": {"type": "double-interval"}}, "with intervals;"),
        ({"#states": 10**12}, "1,000,000,000,000 states are past the limit"),
        ({"#states": 4}, "branch-to-target.bin: entry 7 is 4, which is not below 4"),
        ({"#branches": 11}, "branch-to-target.bin: it has 80 bytes, where index.json implies 88"),
        ({"#initial-states": 2}, "state-is-initial.bin: it marks 1, but index.json says 2"),
        ({"#players": 0}, "declared a Markov chain, but state 0 has 2 choices"),
        ({"#choices": -1}, "index.json: transition-system: #choices: input should be greater"),
    ],
)
def test_a_umb_file_that_is_refused(cli, change, message):
    members = sender()
    members["index.json"]["transition-system"] |= change
    Path("m.umb").write_bytes(packed(members))
    assert message in cli.error("mdp", "m.umb", *OPTIONS)


def test_a_damaged_or_oversized_archive(cli):
    whole = gzip.compress(packed(sender()))
    huge = tarfile.TarInfo("branch-to-target.bin")
    huge.size = 3 * 10**9
    for content, message in (
        (whole[:-30], "m.umb: cannot read"),
        (whole[:-8] + bytes(4) + whole[-4:], "CRC check failed"),
        (SENDER.read_bytes(), "no whole tar archive"),
        (packed({"other": b"1"}), "it has no index.json"),
        (gzip.compress(huge.tobuf()), "past the limit of 2,000 MB"),
    ):
        Path("m.umb").write_bytes(content)
        assert message in cli.error("mdp", "m.umb", *OPTIONS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MDP", "CTMC", "is a CTMC;"),
        ("MDP", "DTMC", "declared a Markov chain, but state 0 has 2 choices"),
        ("MDP", "POMDP", "is a POMDP;"),
        ("MDP", "Markov Automaton", "is a Markov Automaton;"),
        ("@parameters\n", "@parameters\np q", "is a parametric model;"),
        ("3 : 0.7", "3 : [0.6, 0.8]", "with intervals;"),
        ("@nr_states\n5", "@nr_states\n99999999999", "states are past the limit"),
        ("@nr_states\n5", "@nr_states\n6", "it says 6, but the file has 5; is it cut short?"),
        ("3 : 0.7", "9 : 0.7", "line 15: there is no state 9"),
        ("3 : 0.7", "3 : 0,7", "line 15: '0,7' is not a number"),
        ("3 : 0.7", "3 : 0.6", "state 0, action send: the probabilities sum to 0.9"),
        ("state 1 ", "state 2 ", "line 20: it has state 2, but state 1 comes next"),
        ("[2, 1]", "[2]", "line 17: it has 1 rewards, and earlier lines have 2"),
        ("[2, 1]", "[inf, 1]", "'time' is not a finite number in state 0"),
        ("time energy", "time", "expected 2 different names"),
        ("@model", "", "@model: missing"),
    ],
)
def test_a_drn_file_that_is_refused(cli, old, new, message):
    Path("m.drn").write_text(SENDER.read_text().replace(old, new, 1))
    line = cli.error("mdp", "m.drn", *OPTIONS)
    assert line.startswith("leadtime: m.drn: ")
    assert message in line


def test_odd_names_in_drn(cli):
    text = SENDER.read_text().replace("] sent", '] "a//b" sent // lost').replace("action send", "action 1")
    Path("m.drn").write_text(text.replace("action listen", "action 1"))
    assert solved("m.drn", **QUICKEST).objective == solved("m.drn", **QUICKEST | {"until": "a//b"}).objective
    assert solved("m.drn", until="lost").objective == pytest.approx(0.3)


def test_a_policy_need_not_name_the_states_where_it_has_ended(cli):
    Path("careful.csv").write_text("state,action\n0,listen\n1,send\n")
    assert cli.json("check", SENDER, "careful.csv", "--until", "collision", "--sense", "min")["optimal"]
    assert "no decision for state 2" in cli.error("check", SENDER, "careful.csv", *OPTIONS)


def test_storms_scheduler_and_values(cli):
    Path("scheduler.csv").write_text("state,action\n0,0\n1,0\n2,0\n3,0\n4,0\n")
    assert cli.json("check", SENDER, "scheduler.csv", *OPTIONS)["optimal"]
    Path("scheduler.csv").write_text("state,action\n0,1\n1,1\n")
    assert "action 1 is not allowed in state 1" in cli.error("check", SENDER, "scheduler.csv", *OPTIONS)
    Path("values.csv").write_text(f"state,value\n0,{19 / 7}\n1,{9 / 7}\n2,{40 / 7}\n3,0\n4,inf\n")
    assert cli.json("check", SENDER, "values.csv", *OPTIONS)["optimal"]


@pytest.mark.parametrize(
    ("answer", "status"),
    [("action\n0,0", 0), ("action\n0,1", 1), ("value\n0,1e-15\n1,1\n2,0", 0), ("value\n0,2e-15\n1,1\n2,0", 1)],
)
def test_a_tiny_probability_is_checked_to_its_own_digits(cli, answer, status):
    risks = [(name, 0, {1: chance, 2: 1 - chance}) for name, chance in (("safer", 1e-15), ("a bit less", 2e-15))]
    Path("m.umb").write_bytes(packed(umb_members([risks, [("", 0, {1: 1})], [("", 0, {2: 1})]], [1])))
    Path("answer.csv").write_text(f"state,{answer}\n")
    assert (
        "The optimum  1e-15"
        in cli("check", "m.umb", "answer.csv", "--until", "sent", "--sense", "min", status=status).stdout
    )


def test_a_constraint_is_not_blamed_for_a_start_in_a_trap(cli):
    Path("m.drn").write_text(SENDER.read_text().replace(" init", ""))
    assert "it may start in state 4" in cli.error("mdp", "m.drn", *OPTIONS, "--constraint", "energy<=9")


def test_options_that_do_not_fit(cli):
    assert "Labels: init, collision, sent, lost. Rewards: time, energy" in cli.error("mdp", SENDER)
    assert "did you mean 'sent'" in cli.error("mdp", SENDER, "--until", "Sent")
    assert "does not go with until" in cli.error("mdp", SENDER, *OPTIONS, "--criterion", "average")
    assert ".umb or .drn file" in cli.error("mdp", MDPS / "wagner-whitin.json", "--until", "goal")


def answers_or_refuses(path):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            file = leadtime.load_mdp(path, **QUICKEST)
        except leadtime.InputError as error:
            assert str(error).startswith(str(path))
        else:
            assert np.allclose(file.mdp.transition.sum(axis=1), 1)
            assert np.isfinite(file.mdp.reward).all()


_EDITS = st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 9), st.binary(max_size=9)), min_size=1, max_size=3)
_TOKENS = st.sampled_from([*'0[],:@\n"-²/$', "state", "action", "nan", "1e999", "1/0", "9" * 30, "9" * 5000, "//", ""])


def edited(content, edits):
    for place, length, new in edits:
        place %= len(content) + 1
        content = content[:place] + new + content[place + length :]
    return content


@settings(max_examples=10 * settings().max_examples)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 4), _TOKENS.map(str.encode)), max_size=3) | _EDITS)
def test_fuzzed_drn_files(tmp_path_factory, edits):
    (path := tmp_path_factory.getbasetemp() / "fuzzed.drn").write_bytes(edited(SENDER.read_bytes()[160:], edits))
    answers_or_refuses(path)


@settings(max_examples=10 * settings().max_examples)
@given(st.sampled_from([None, *sender()]), _EDITS, st.booleans())
def test_fuzzed_umb_files(tmp_path_factory, member, edits, keeps_the_size):
    members = sender()
    members["index.json"] = json.dumps(members["index.json"]).encode()
    edits = [(place, len(new) if keeps_the_size else length, new) for place, length, new in edits]
    content = (
        edited(packed(members), edits) if member is None else packed(members | {member: edited(members[member], edits)})
    )
    (path := tmp_path_factory.getbasetemp() / "fuzzed.umb").write_bytes(content)
    answers_or_refuses(path)


def through_drn(source):
    """The optimum of the export, for the property in its first line."""
    leadtime.export(source, "out.drn")
    first_line = Path("out.drn").read_text(encoding="utf-8").partition("\n")[0]
    sense, kind = first_line.removeprefix("// Check: R").split("=? ")
    question = {'[ F "done" ]': {"until": "done"}, "[ LRA ]": {"criterion": "average"}, "[ C ]": {"criterion": "total"}}
    return solved("out.drn", reward="reward", sense=sense, **question[kind]).objective


@pytest.mark.parametrize(
    "name", ["wagner-whitin", "puterman-two-state", "long-run/two-classes-of-states", "long-run/free-loop"]
)
def test_an_mdp_keeps_its_optimum_in_drn(cli, name):
    file = leadtime.load_mdp(MDPS / f"{name}.json")
    assert through_drn(file) == pytest.approx(leadtime.solve_mdp(file.mdp).objective)


@pytest.mark.parametrize(
    "changes", [{}, {"cycles": "infinite", "max_stock": 4}, {"cycles": "infinite", "max_stock": 4, "discount": 0.9}]
)
def test_a_scenario_keeps_its_optimum_in_drn(cli, changes):
    scenario = small(**changes)
    assert through_drn(scenario) == pytest.approx(leadtime.solve(scenario).profit)


def test_a_goal_and_odd_names_in_drn(cli):
    assert through_drn(leadtime.load_mdp(SENDER, **QUICKEST)) == pytest.approx(19 / 7)
    rows = [("a", name, "a", 1, reward) for reward, name in enumerate(["x [9]\nstate 1", "", "// go", "größer"])]
    assert through_drn(dp.from_transitions(rows, discount=0.5)) == pytest.approx(6)
    assert "npz cannot say" in cli.error("export", SENDER, *OPTIONS, "--out", "m.npz")
