import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.api.documents import parse_query
from jodest.api.errors import ProblemError
from jodest.api.multipart import split_files
from jodest.api.routes.detection import DetectQuery
from jodest.core import InvalidInputError
from tests.api.stage import SMALL_RADAR, problem


@pytest.mark.parametrize(
    ("fields", "path", "message"),
    [
        ({"snr_db": 100}, "model.snr_db", "Input should be less than or equal to 80"),
        ({"snr_db": [0, 100]}, "model.snr_db.1", "Input should be less than or equal to 80"),
        (
            {"noise_power": "auto"},
            "model.noise_power",
            "Input should be a valid number, or a list, or 'estimate'",
        ),
        ({"region": {"kind": "disc", "center_m": [0, 0]}}, "model.region.radius_m", "It is required"),
        ({"region": {"radius_m": 1}}, "model.region", "It needs a `kind`"),
    ],
)
def test_one_fault_is_one_error_at_the_path_that_was_sent(http, name, fields, path, message):
    response = http.put(f"/v1/detectors/{name}", json={"model": SMALL_RADAR["model"] | fields})
    assert problem(response, 422, "invalid_input") == f"`{path}`: {message}."
    assert response.json()["errors"] == [{"field": path, "message": message}]


def test_a_flood_of_errors_is_only_counted(http):
    response = http.post("/v1/detectors/series/simulate", json=dict.fromkeys(range(30_000)))
    assert "30,000 errors" in problem(response, 422, "invalid_input")


@given(
    st.lists(st.sampled_from([b"column", b"frame_id", b"header", b"=", b"&", b"%"]) | st.binary(max_size=3))
)
def test_any_query_is_read_or_refused_with_a_problem(pieces):
    try:
        outcome = parse_query(DetectQuery, b"".join(pieces))
    except InvalidInputError as error:
        outcome = ProblemError.of(error).response("id").status_code
    assert outcome == 422 or isinstance(outcome, DetectQuery)


@given(st.lists(st.binary(max_size=40), min_size=1, max_size=3), st.data())
def test_multipart_files_come_back_whole_or_not_at_all(contents, data):
    head = b'--the-boundary\r\nContent-Disposition: form-data; name="f"; filename="\xc3\xa9.bin"\r\n\r\n'
    body = b"".join(head + content + b"\r\n" for content in contents) + b"--the-boundary--"
    content_type = "multipart/form-data; boundary=the-boundary"
    assert [(part.name, part.data) for part in split_files(body, content_type)] == [
        ("é.bin", c) for c in contents
    ]
    with pytest.raises(InvalidInputError):
        split_files(body[: data.draw(st.integers(0, len(body) - 1))], content_type)
