import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.core import InvalidInputError, LimitError
from jodest.export import Export
from jodest.service import ConflictError, NotFoundError, load_detector
from tests.service.stage import SPIKE, calibrated, request, toy

LIMIT = 2**20
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


@pytest.fixture
def exported(service):
    service.put("a", toy())
    service.set_background("a", np.full((2, 8), 0.5))
    calibrated(service, reliable_fraction=0.5)
    return service.export("a")


@pytest.fixture
def field_unit(start, tmp_path):
    return start(data_dir=tmp_path / "field")


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repacked(data, replaced=(), **manifest):
    content = members(data) | dict(replaced)
    content["manifest.json"] = json.dumps(json.loads(content["manifest.json"]) | manifest)
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in content.items():
            if member is not None:
                archive.writestr(name, member)
    return file.getvalue()


def answer(detector):
    return detector.decider.answer(SPIKE) | {"calibration_id": None}


def test_a_field_unit_answers_as_the_origin_does_and_can_move_its_operating_point(
    service, exported, field_unit
):
    detector, created = field_unit.import_(None, exported)
    assert (answer(detector), created) == (answer(service.get("a")), True)
    assert field_unit.export("a") == exported
    assert field_unit.submit("a", request(max_cost=0.2)).origin == "kept_trials"
    assert field_unit.import_("a", repacked(exported))[0].calibration_id == detector.calibration_id


def test_a_file_detects_with_nothing_stored(service, exported, settings, tmp_path):
    (file := tmp_path / "a.jodest").write_bytes(exported)
    elsewhere = settings.model_copy(update={"data_dir": tmp_path / "none"})
    assert answer(load_detector(str(file), elsewhere)) == answer(service.get("a"))
    assert load_detector("a", settings).decider.answer(SPIKE) == service.get("a").decider.answer(SPIKE)
    with pytest.raises(NotFoundError, match="neither"):
        load_detector("a", elsewhere)
    assert not elsewhere.data_dir.exists()


def test_another_detector_is_replaced_only_on_request(exported, field_unit):
    field_unit.put("a", toy(height=1))
    with pytest.raises(ConflictError, match="--replace"):
        field_unit.import_("a", exported, replace=False)
    assert field_unit.import_("a", exported)[0].model.spec.height == 3


def test_an_uncalibrated_detector_travels_too(service, field_unit):
    service.put("a", toy())
    assert field_unit.import_("b", service.export("a"))[0].calibration is None


def test_a_file_whose_parts_do_not_belong_together_is_refused(service, exported, field_unit):
    service.put("a", toy(height=4))
    calibrated(service)
    other = members(service.export("a"))
    theirs = json.loads(other["manifest.json"])
    for forged in (
        repacked(exported, definition=theirs["definition"]),
        repacked(exported, definition=theirs["definition"], definition_hash=theirs["definition_hash"]),
        repacked(exported, calibration=theirs["calibration"]),
        repacked(exported, {"trials.npz": other["trials.npz"]}),
        repacked(exported, {"background.npy": None}),
    ):
        with pytest.raises(InvalidInputError, match="not the one that was exported"):
            field_unit.import_("a", forged)
    assert field_unit.listing() == []


def test_a_newer_format_asks_for_an_upgrade(exported):
    with pytest.raises(InvalidInputError, match=r"format 2.*Upgrade"):
        Export.from_bytes(repacked(exported, jodest_export=2), LIMIT)


def test_a_member_is_not_unpacked_past_its_limit_nor_unpickled(exported):
    with pytest.raises(LimitError, match=r"background\.npy"):
        Export.from_bytes(repacked(exported, {"background.npy": bytes(2 * LIMIT)}), LIMIT)
    np.save(pickled := io.BytesIO(), np.array([[{}]]), allow_pickle=True)
    with pytest.raises(InvalidInputError, match="not a whole"):
        Export.from_bytes(repacked(exported, {"background.npy": pickled.getvalue()}), LIMIT)


def test_damage_is_refused_or_harmless(exported):
    whole = Export.from_bytes(exported, LIMIT).to_bytes()
    # Most of the file is trials, so half the draws go to the zip's directory at its end.
    places = st.integers(0, len(exported) - 1) | st.integers(len(exported) - 200, len(exported) - 1)

    @given(places, st.integers(1, 255))
    def check(place, flip):
        with pytest.raises(InvalidInputError):
            Export.from_bytes(exported[:place], LIMIT)
        flipped = exported[:place] + bytes([exported[place] ^ flip]) + exported[place + 1 :]
        try:
            read = Export.from_bytes(flipped, LIMIT)
        except InvalidInputError:
            return
        assert members(read.to_bytes()).items() <= members(whole).items()

    check()


def test_any_value_in_the_manifest_gives_a_clear_error_or_the_same_detector(exported):
    expected = Export.from_bytes(exported, LIMIT).definition.hash

    @given(st.sampled_from(list(json.loads(members(exported)["manifest.json"]))), JSON)
    def check(field, value):
        try:
            read = Export.from_bytes(repacked(exported, **{field: value}), LIMIT)
        except InvalidInputError:
            return
        assert read.definition.hash == expected

    check()
