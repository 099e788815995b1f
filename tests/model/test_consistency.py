"""A developer's slip in a check or a cause is refused at once, and disables nothing in silence."""

import numpy as np
import pytest

from ours_neuro import SplitHalfDetector
from ours_neuro.causes.base import Cause
from ours_neuro.checks.base import Check
from ours_neuro.checks.integrity import Duplicate
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.model.kinds import Surfaces


def fit_with_a_copy():
    X = np.random.default_rng(0).normal(2, 1, size=(20, 2000))
    X[7] = X[3]
    return SplitHalfDetector(n_splits=10).fit(X)


def add_check(monkeypatch, check):
    monkeypatch.setattr(Surfaces, "checks", (*Surfaces.checks, check))


def test_another_checks_sketch_does_not_stop_the_search_for_duplicates(monkeypatch):
    class Sketching(Check):
        name = "sketching"
        about = "nothing"
        high = "it is odd"

        def count_sketch(self, row):
            return np.zeros(3, np.float32)

    add_check(monkeypatch, Sketching())
    verdicts = fit_with_a_copy().to_frame()
    assert np.flatnonzero(verdicts.diagnosis == "duplicate").tolist() == [3, 7]


def test_a_second_search_for_duplicates_is_refused(monkeypatch):
    class Lookalike(Duplicate):
        name = "lookalike"

    add_check(monkeypatch, Lookalike())
    with pytest.raises(TypeError, match="Duplicate and Lookalike both look for duplicates"):
        fit_with_a_copy()


def test_a_check_without_a_sentence_is_refused(monkeypatch):
    class Mute(Check):
        name = "mute"
        about = "nothing"

    add_check(monkeypatch, Mute())
    with pytest.raises(TypeError, match="Mute needs"):
        fit_with_a_copy()


def test_a_misspelt_check_in_a_cause_is_refused(monkeypatch):
    class Misspelt(Cause):
        seen_by = ("ruoghness",)

    monkeypatch.setattr(Surfaces, "causes", (*Surfaces.causes, Misspelt()))
    with pytest.raises(TypeError, match="Misspelt names checks that do not exist: ruoghness"):
        fit_with_a_copy()


def test_a_diagnosis_without_words_is_refused():
    with pytest.raises(ValueError, match="'ghosting' has no words in diagnoses/wording.py"):
        Diagnosis("ghosting")
