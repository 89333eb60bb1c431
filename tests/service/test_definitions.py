import hashlib
import sys
from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest import builtin, register_model
from jodest.core import InvalidInputError
from jodest.definition import definition_hash, parse_definition, stored_definition
from jodest.registry import load_plugins
from jodest.schema import ModelSpec
from jodest.service.settings import Settings
from tests.service.stage import toy
from tests.service.toy import ToySpec


class NullableSpec(ToySpec):
    kind: Literal["nullable"] = "nullable"
    limit: float | None = 1.0


class Impostor(ToySpec):
    kind: Literal["changepoint"]


class Nameless(ToySpec):
    kind: str


def hash_of(document, background=None):
    return parse_definition(document).with_background(background).hash


def test_the_hash_is_sha256_of_canonical_json():
    canonical = b'{"cost":{"kind":"zero_one"},"model":{"height":3,"kind":"toy"}}'
    assert toy().hash == hashlib.sha256(canonical).hexdigest()


def test_spellings_of_one_definition_share_a_hash():
    plain = builtin.DEFINITIONS["paper-2x2"]
    model = dict(reversed(plain["model"].items()), snr_db=-0.0, sample_rate_hz=1000000, frame_start_s=0)
    assert hash_of({"model": model | {"grid_step_m": None}}) == hash_of(plain)


@given(st.floats(allow_nan=False, allow_infinity=False), st.floats(allow_nan=False, allow_infinity=False))
def test_hashes_differ_exactly_where_numbers_do(one, other):
    for height in (other, float(np.nextafter(one, 0))):
        assert (toy(height=one).hash == toy(height=height).hash) == (one == height)


def test_the_cost_and_every_part_of_the_background_are_in_the_hash():
    document, frames = {"model": {"kind": "toy"}}, np.zeros((4, 8))
    costs = [{"kind": "squared"}, {"kind": "window", "tolerance": 1}, {"kind": "window", "tolerance": 2}]
    backgrounds = [None, frames, frames.reshape(2, 16), frames.astype(np.int64), frames + np.eye(4, 8)]
    hashes = [hash_of(document | {"cost": cost}) for cost in costs]
    hashes += [hash_of(document, background) for background in backgrounds]
    assert len(set(hashes)) == len(hashes)
    assert hash_of(document, np.asfortranarray(backgrounds[-1]).astype(">f8")) == hashes[-1]


def test_a_stored_definition_keeps_its_hash_when_a_field_is_added():
    older = {"model": {"kind": "toy"}, "cost": {"kind": "zero_one"}}  # From before `height` existed.
    assert stored_definition(older, None).hash == definition_hash(older, None)


def test_a_null_that_is_not_the_default_survives_storing():
    register_model(NullableSpec)
    document = parse_definition({"model": {"kind": "nullable", "limit": None}}).document()
    assert stored_definition(document, None).model.limit is None
    assert document["model"]["kind"] == "nullable"


@pytest.mark.parametrize(
    ("document", "named"),
    [
        ({"model": {"kind": "sonar"}}, "'mimo_radar', 'changepoint', 'toy'"),
        ({"model": {"kind": "toy", "heigth": 1}}, "model.heigth"),
        ({"model": {"kind": "toy"}, "costs": {}}, "costs"),
        ({"model": {"kind": "toy"}, "cost": {"kind": "absolute"}}, "`zero_one` or `window` or `squared`"),
        ({"model": {"kind": "toy"}, "cost": {"kind": "window"}}, "needs a `tolerance`"),
        ({"model": {"kind": "toy"}, "cost": {"kind": "squared", "tolerance": 1}}, "takes no `tolerance`"),
        ({"model": {"kind": "toy", **{f"x{n}" * 500: "y" * 500 for n in range(500)}}}, "495 more errors"),
        ({"kind": "toy", "height": 2}, "Wrap it in"),
        ([], "an object"),
    ],
)
def test_a_bad_definition_gets_a_short_error_that_names_the_fault(document, named):
    with pytest.raises(InvalidInputError, match=named) as refusal:
        parse_definition(document)
    assert len(str(refusal.value)) < 1500


def test_registration_refuses_what_could_not_work():
    class Local(ToySpec):
        kind: Literal["local"]

    for spec, why in [
        (ModelSpec, "defines `build`"),
        (dict, "subclass"),
        (Nameless, "Literal"),
        (Local, "top level"),
        (Impostor, "belongs to jodest.changepoint"),
    ]:
        with pytest.raises((TypeError, ValueError), match=why):
            register_model(spec)
    assert register_model(ToySpec) is ToySpec


@pytest.mark.parametrize(
    ("plugin", "why"),
    [("no_such_module", "No module"), ("gone.py", "No such file"), ("json.py", "rename"), ("bad.py", "Zero")],
)
def test_a_plugin_that_does_not_load_is_named(tmp_path, monkeypatch, plugin, why):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("json.py", "bad.py"):
        (tmp_path / name).write_text("1 / 0")
    with pytest.raises(InvalidInputError, match=f"{plugin}.*JODEST_PLUGINS.*{why}"):
        load_plugins(f" json, {plugin},")


def test_settings_take_options_over_variables_and_name_a_bad_one(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("JODEST_DATA_DIR", "~/kept")
    monkeypatch.setenv("JODEST_DASK_SCHEDULER", "")
    monkeypatch.setenv("JODEST_DATABASE_URL", "postgresql://u:secret@h/d")
    monkeypatch.setenv("JODEST_MAX_DETECTORS", "many")
    settings = Settings.load(data_dir=None, max_detectors=5)
    assert (settings.data_dir, settings.dask_scheduler, settings.max_detectors) == (
        tmp_path / "kept",
        None,
        5,
    )
    assert "secret" not in repr(settings)
    with pytest.raises(InvalidInputError, match="JODEST_MAX_DETECTORS"):
        Settings.load()
