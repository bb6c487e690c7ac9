"""The course: its notebooks in ``lessons``, the two helpers that they import, and what hands them out."""

from leadtime.course.exercises import check_answer
from leadtime.course.handout import write_course
from leadtime.course.sliders import Slider

__all__ = ["Slider", "check_answer", "write_course"]
