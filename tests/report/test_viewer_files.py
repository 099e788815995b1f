"""What `viewer/` holds, and how much room it takes."""

import base64
import gzip
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from ours_neuro import SplitHalfDetector
from ours_neuro.cli.main import main
from ours_neuro.outputs.names import viewer_scans
from ours_neuro.report.short_ids import short_ids
from ours_neuro.report.viewer import plan
from ours_neuro.report.viewer.anatomy import anatomy_for
from ours_neuro.report.viewer.encoding import MISSING, companded
from ours_neuro.report.viewer.parts import parts_of
from tests.support import BRAIN, as_images, cohort, run, save_maps

pytestmark = pytest.mark.usefixtures("no_causes")


def content_of(path):
    return json.loads(re.search(r"receiveViewerFile\((.*)\);", path.read_text())[1])


def expanded(codes, centre, unit, step, offset):
    positions = (codes + offset) * step
    return centre + unit * np.sign(positions) * np.expm1(np.abs(positions))


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
@pytest.mark.parametrize("mean", [0, 1e4])
def test_a_wild_value_is_kept_and_does_not_flatten_the_others(size, mean):
    values = np.random.default_rng(0).normal(mean, 1, 20_000)
    values[:2] = np.nan, 1e6
    codes, scale = companded((size * values).astype(np.float32))
    errors = np.abs(expanded(codes, **scale) / size - values)
    assert codes[0] == MISSING and codes[1:].min() > MISSING
    assert errors[1] < 0.04 * values[1] and np.median(errors[2:]) < 0.04 and errors[2:].max() < 0.2


@pytest.mark.parametrize("values", [[0] * 99 + [1], [7] * 5])
def test_a_lesion_mask_and_a_constant_come_back_exactly(values):
    codes, scale = companded(np.array(values, np.float32))
    np.testing.assert_allclose(expanded(codes, **scale), values, atol=1e-6)


def test_the_budget_coarsens_and_then_drops_the_regular_scans(monkeypatch):
    rng = np.random.default_rng(0)
    maps = rng.normal(5, 1, (16, 32, 32, 32)).astype(np.float32)
    maps[3] *= 10
    outcome = SplitHalfDetector(n_splits=4).fit(as_images(maps))._outcome
    parts = parts_of(outcome.results)
    monkeypatch.setattr(plan, "_N_ORDINARY", 1)

    def bytes_of(row, thinning):
        steps = thinning.scan, thinning.z_maps, thinning.z_maps
        return sum(len(parts[0].encode(maps[row].ravel(), step)["codes"]) for step in steps)

    seen = []
    for budget in 3_000_000, 1_500_000, 1_000_000, 300_000:
        monkeypatch.setattr(plan, "BUDGET_BYTES", budget)
        copies = plan.plan_copies(outcome, parts)
        assert sum(bytes_of(row, thinning) for row, thinning in copies.items()) <= budget
        assert budget < 1e6 or copies[3] == (1, 1)
        seen.append((len(copies), max(copies.values()).scan))
    assert seen[:3] == [(16, 1), (16, 1), (16, 2)] and seen[3][0] < 16


def test_review_keeps_the_viewer_adds_to_it_and_removes_it(tmp_path, capsys, monkeypatch):
    maps = cohort(20)[0]
    paths = save_maps(maps, tmp_path / "in")
    monkeypatch.setattr(plan, "BUDGET_BYTES", 200_000)
    table = run("images", *paths, "--n-splits", 10, "--maps", "none", out=tmp_path)
    row = table.score.idxmin()
    page = tmp_path / "report.html"
    copied = set(viewer_scans(tmp_path, ""))
    assert copied and row not in copied and f'id="card-{row}"' not in page.read_text()

    assert main(["review", tmp_path, "--show", table.id[row]]) == 0
    card = re.search(f'id="card-{row}".*?</section>', page.read_text(), re.S)[0]
    assert card.count("<img") >= 9 and f'"rows": {sorted({*copied, int(row)})}' in page.read_text()
    (stored,) = content_of(viewer_scans(tmp_path, "")[row])["maps"]["scan"]
    codes = np.frombuffer(gzip.decompress(base64.b64decode(stored.pop("codes"))), np.uint8)
    assert stored.pop("strides") == [1, 1, 1]
    in_file = maps[row].ravel("F")[BRAIN.mask.ravel("F")]
    np.testing.assert_allclose(expanded(codes[codes > MISSING], **stored), in_file, atol=0.06)

    assert main(["review", tmp_path, "--show", "nobody"]) == 64
    save_maps(maps[::-1], tmp_path / "in")
    assert main(["review", tmp_path, "--show", table.id[row]]) == 65
    assert "changed since it was analysed" in capsys.readouterr().err
    # The worst scan has still pictures already, so it needs no file.
    shutil.rmtree(tmp_path / "in")
    assert main(["review", tmp_path, "--show", table.id[table.score.idxmax()]]) == 0
    assert "The viewer got no new copies" in capsys.readouterr().err

    assert main(["review", tmp_path, "--no-viewer"]) == 0
    assert not (tmp_path / "viewer").exists() and '"viewer": null' in page.read_text()


def test_anatomy_is_drawn_only_where_the_space_is_mni(tmp_path):
    def has_anatomy(shift=0, code=2, name="map.nii"):
        affine = BRAIN.affine + np.outer([0, shift, 0, 0], [0, 0, 0, 1])
        space = replace(layout.space, rows=affine.tolist(), code=code)
        model = replace(results.model, kind=type(results.model.kind)(replace(layout, space=space)))
        observations = replace(results.observations, sources=[tmp_path / name])
        moved = replace(results, model=model, observations=observations)
        return anatomy_for(moved, parts_of(moved)[0]) is not None

    results = SplitHalfDetector(n_splits=4).fit(as_images(cohort(8)[0]))._outcome.results
    layout = results.model.kind.layout
    assert has_anatomy() and not has_anatomy(shift=30)
    assert has_anatomy(shift=30, code=4) and not has_anatomy(name="sub-1_space-T1w_statmap.nii")


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ("sub-1_task-a_run-1_bold sub-1_task-a_run-2_bold", "run-1 run-2"),
        ("sub-1_task-a_run-1_bold sub-2_task-a_run-2_bold", "sub-1_run-1 sub-2_run-2"),
        ("heat_sub_01 heat_sub_02", "sub_01 sub_02"),
        ("site/P1/con_0001 site/P2/con_0001", "P1 P2"),
        ("a_b b_a", "a_b b_a"),
        ("sub-1 sub-1_b", "sub-1 sub-1_b"),
        ("sub-1_T1w", "sub-1_T1w"),
    ],
)
def test_ids_are_shortened_to_what_tells_them_apart(ids, expected):
    assert short_ids(ids.split()) == expected.split()
