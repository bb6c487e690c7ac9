"""The lessons run and show what is stored, their checks can fail, and a lecturer can hand them out."""

import base64
import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot as plt
from nbclient import NotebookClient
from support import EXAMPLES, ROOT

from dp import InputError
from leadtime.course import Slider, check_answer, handout
from leadtime.course.exercises import CHECKS
from leadtime.course.handout import LESSONS, write_course
from leadtime.course.sliders import WIDGET

NOTEBOOKS = sorted(path.name for path in LESSONS.glob("*.ipynb"))
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
# This runs after the exercises, so it also shows that they change nothing that a picture depends on.
MOVE_THE_SLIDERS = """
sliders = [shown for shown in Out.values() if isinstance(shown, Slider)]
assert sliders
for slider in sliders:
    control, image = slider.widget.children
    start, still = control.index, bytes(image.value)
    control.index = start - 1
    assert bytes(image.value) != still, slider
    control.index = start
    assert bytes(image.value) == still, slider
"""
# A slip that a student might make, and a word of the hint that it should get.
SLIPS = [
    ("1.4", 72, "period 4"),  # two periods
    ("2.5", (42.4, 36.0), "fails"),  # value iteration from below
    ("2.5", (100, 100), "more than 80"),
    ("3.5", 0.5, "urgent"),  # the chance of an empty shelf
    ("3.6", 70, "period 13"),  # the purchase cost
    ("4.4", ["run"] * 3 + ["repair"] * 3, "reduced cost"),  # the best at 0.9
    ("5.4", -52, "again"),  # the price at 96%
    ("6.4", 81.86, "zeros"),  # level 1
    ("7.5", 2, "loses"),
    ("7.5", 8, "smaller"),
    ("8.4", 6.2, "repair"),  # no limit
    ("9.5", 120, "four cycles"),  # one cycle
    ("10.4", 2.566, "raise"),  # the rent for the larger shelf
    ("10.4", 200, "lower"),
    ("11.4", 56.31, "below 20"),  # the level left at 0
    ("12.4", [263.2, 150, -27, 0, 0, 0], "fails"),  # a fit to the exact values
    ("12.4", [800, 0, 0, 0, 0, 0], "too high"),
    ("13.4", 88.10, "not the best"),
]


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    """The student's folder and the lecturer's."""
    folder = tmp_path_factory.mktemp("course")
    write_course(folder / "student")
    write_course(folder / "lecturer", answers=True)
    return folder / "student", folder / "lecturer"


def read(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return notebook


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_with_its_answers(copies, name):
    source, notebook = LESSONS / name, read(copies[1] / name)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    assert source.stat().st_size < 120_000
    text = re.sub(r'"image/png": ".*"', "", source.read_text("utf-8"))
    assert not re.search(r"/(home|tmp|work|Users)/|site-packages", text)
    stored = printed(notebook)
    folded = re.findall(r"<details>(.*?)</details>", "\n".join(cell.source for cell in notebook.cells), re.DOTALL)
    answers = re.findall(r"```python\n(.*?)```", "".join(folded), re.DOTALL)
    assert len(answers) >= 3
    notebook.cells += map(nbformat.v4.new_code_cell, [*answers, MOVE_THE_SLIDERS])
    NotebookClient(notebook, resources={"metadata": {"path": copies[1]}}).execute()
    for now, before in zip(printed(notebook)[: len(stored)], stored, strict=True):
        assert_same_output(now, before)
    marks = [text for text in printed(notebook) if text.startswith("Exercise")]
    assert marks == [f"Exercise {exercise}: right." for exercise in checked_in(name)] != []


def checked_in(name):
    return [exercise for exercise in CHECKS if exercise.partition(".")[0] == name.partition("-")[0]]


def printed(notebook):
    """By code cell, what it prints and what it shows as text."""

    def text_of(output):
        if output.get("name") == "stdout":
            return output.text
        if output.output_type != "execute_result":
            return ""
        return output.data.get("text/html", output.data["text/plain"])

    return ["".join(map(text_of, cell.outputs)) for cell in notebook.cells if cell.cell_type == "code"]


def assert_same_output(now, before):
    """Rounding errors, which differ between machines, may differ."""
    assert NUMBER.sub("#", now).split() == NUMBER.sub("#", before).split()
    ours, theirs = ([float(number) for number in NUMBER.findall(text)] for text in (now, before))
    assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-7), now


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_the_students_copy_has_the_lesson_and_no_answers(copies, name):
    """The lesson's cells are those that ran above, so only the exercises need to run here."""
    student, lecturer = (read(folder / name).cells for folder in copies)
    first = next(at for at, cell in enumerate(student) if "## Exercises" in cell.source)
    assert student[:first] == lecturer[:first]
    assert not re.search("details>|summary>|Model answer|hide-cell", (copies[0] / name).read_text("utf-8"))
    names, marks = {"check_answer": check_answer}, []
    for cell in student[first:]:
        assert "```" not in cell.source and not cell.get("outputs")
        if cell.cell_type == "code" and cell.source.startswith("check_answer("):
            marks.append(repr(eval(cell.source, names)))
        elif cell.cell_type == "code":
            assert re.fullmatch(r"\w+ = None  # replace None by .*", cell.source)
            exec(cell.source, names)
    assert marks == [f"Exercise {exercise}: not answered yet." for exercise in checked_in(name)]


def test_every_link_works_in_the_written_folder(copies):
    for folder in copies:
        texts = [cell.source for name in NOTEBOOKS for cell in read(folder / name).cells if cell.cell_type != "code"]
        links = re.findall(r"\]\(([^)#]+)", "\n".join([*texts, (folder / "README.md").read_text("utf-8")]))
        assert set(NOTEBOOKS) <= set(links) <= {path.name for path in folder.iterdir()}


def test_the_lecturers_page_and_the_folder_list_the_same_lessons():
    def rows(path):
        text = path.read_text("utf-8").replace("../leadtime/course/lessons/", "")
        return re.findall(r"^\| \d+ \| \[.*", text, re.MULTILINE)

    assert rows(ROOT / "docs/teaching.md") == rows(LESSONS / "README.md")
    assert len(rows(LESSONS / "README.md")) == len(NOTEBOOKS)


def test_the_lessons_read_the_same_scenarios_as_the_manual(copies):
    data = [path for path in copies[0].iterdir() if path.suffix in (".toml", ".csv")]
    assert data
    assert [path.name for path in data if path.read_text("utf-8") != (EXAMPLES / path.name).read_text("utf-8")] == []


@pytest.mark.parametrize(("exercise", "answer", "hint"), SLIPS)
def test_a_check_rejects_a_slip_with_a_hint(exercise, answer, hint):
    mark = check_answer(exercise, answer)
    assert (bool(mark), mark.status) == (False, "wrong")
    assert re.match(rf"Exercise {exercise}: not right. Hint: .*{hint}", repr(mark))


def test_every_check_is_shown_to_fail():
    assert {exercise for exercise, _, _ in SLIPS} == CHECKS.keys()


@pytest.mark.parametrize("answer", ["72", float("nan"), [], [[1], [2, 3]], {"a": 1}, print, True, 1j, ..., 10**400])
def test_a_check_asks_for_the_right_kind_of_answer(answer):
    assert all(check_answer(exercise, answer).hint.startswith("Give") for exercise in CHECKS)


def test_an_unknown_exercise():
    with pytest.raises(InputError, match=r"1.4 has no check; these have one: '1.4'"):
        check_answer(1.4, 0)


def draw_a_line(slope):
    plt.plot([0, 1], [0, slope])


def test_a_slider_redraws_and_leaves_other_figures_alone():
    own, open_before = plt.figure(), plt.get_fignums()
    slider = Slider(draw_a_line, "Slope", [1, 2], start=1)
    assert slider._repr_mimebundle_().keys() == {"image/png", WIDGET}
    control, image = slider.widget.children
    still, control.value = slider.picture, 2
    assert still != bytes(image.value) == Slider(draw_a_line, "Slope", [2], start=2).picture
    assert (own.axes, plt.get_fignums()) == ([], open_before)
    plt.close(own)
    with pytest.raises(InputError, match="not one of its values"):
        Slider(draw_a_line, "Slope", [1, 2], start=3)


def test_without_ipywidgets_the_picture_stands_still(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    ((kind, picture),) = Slider(draw_a_line, "Slope", [1, 2], start=1)._repr_mimebundle_().items()
    assert (kind, base64.b64decode(picture)[1:4]) == ("image/png", b"PNG")


def test_a_widget_that_jupyter_stored_is_not_handed_out(tmp_path, monkeypatch):
    shown = nbformat.v4.new_output("display_data", {WIDGET: {"model_id": "gone"}, "text/plain": "still"})
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(outputs=[shown])], metadata={"widgets": {}})
    (tmp_path / "1-lesson.ipynb").write_text(json.dumps(notebook))
    monkeypatch.setattr(handout, "LESSONS", tmp_path)
    (written,) = write_course(tmp_path / "out")
    assert "still" in written.read_text() and "widget" not in written.read_text()


def test_the_command(cli):
    assert "13 lessons to week, without the answers" in cli("course", "week").stdout
    found = cli.json("course", "a/b", "--answers")
    assert (found["folder"], found["answers"]) == (str(Path("a/b")), True)
    assert sorted(map(Path, found["files"])) == sorted(Path("a/b").iterdir())
    assert "Model answer" in Path(found["files"][0]).read_text("utf-8")


def test_the_command_restores_a_missing_file_and_replaces_none(cli):
    cli("course", "week")
    missing, changed, own = Path("week/paper.toml"), Path("week", NOTEBOOKS[-1]), Path("week/notes.txt")
    missing.unlink()
    own.write_text("mine")
    cli("course", "week")
    assert missing.exists() and own.read_text() == "mine"
    assert "1-two-periods.ipynb: differs" in cli.error("course", "week", "--answers")
    missing.unlink()
    changed.write_text("my work")
    assert f"{changed}: differs" in cli.error("course", "week")
    assert changed.read_text() == "my work" and not missing.exists()


def test_the_command_refuses_a_place_that_is_not_a_folder(cli):
    Path("file").write_text("mine")
    Path("week/paper.toml").mkdir(parents=True)
    assert "file is not a folder" in cli.error("course", "file")
    assert "file is not a folder" in cli.json("course", "file/inner", status=2)["error"]
    assert "paper.toml: differs" in cli.error("course", "week")
    assert "cannot write" in cli.error("course", "x" * 300)
    with pytest.raises(InputError, match="NUL"):
        write_course("a\0b")
