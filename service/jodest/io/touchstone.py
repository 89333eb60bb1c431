"""A network analyser's sweeps, in versions 1 and 2 of the IBIS Open Forum's Touchstone format."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from jodest.core import Array, Floats, InvalidInputError, Observation
from jodest.io.sources import Source
from jodest.io.text import decoded
from jodest.io.types import ChannelError, Item, Items, UnsupportedFormatError, Wanted, counted, quoted

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_FORMATS = "ri", "ma", "db"
_KEYWORD = re.compile(r"\[([^\]]*)\]\s*(.*)")
_PARAMETER = re.compile(r"s(?:(\d)(\d)|(\d{1,4})_(\d{1,4}))")
_NOISE_VALUES = 5
# A line of text, its words and its floats take about this much for each byte of the file.
_PARSED_BYTES = 16
# In steps. A frequency that is off by this much turns the latest unambiguous echo by 2π/100.
_FREQUENCY_TOLERANCE = 0.01


@dataclass(slots=True)
class _Network:
    """What a file says, with the format's defaults."""

    unit_hz: float = 1e9
    format: str = "ma"
    keywords: dict[str, str] = field(default_factory=dict)
    records: list[list[float]] = field(default_factory=list)
    """For each frequency: itself, then a pair of numbers for each parameter."""


def read_touchstone(source: Source, wanted: Wanted) -> Items:
    """One sweep, of shape (channels, frequencies)."""
    sweep_hz = getattr(wanted.model, "sweep_hz", None)
    if sweep_hz is None:
        raise UnsupportedFormatError(
            "This is a Touchstone sweep, and the detector's waveform is not `stepped`."
        )
    wanted.caps.check_bytes(source.size * _PARSED_BYTES, "The Touchstone file")
    network = _parsed(decoded(source.view())[0])
    frequencies_hz, matrices = _matrices(network, source.suffix)
    _check_frequencies(frequencies_hz, sweep_hz[0], sweep_hz[1], wanted.frame_shape[-1])
    sending, receiving = zip(*_ports(matrices.shape[1], wanted), strict=True)
    return Items.of([Item(Observation(matrices[:, receiving, sending].T))])


def _parsed(text: str) -> _Network:
    network, has_options, in_data = _Network(), False, True
    for number, written in enumerate(text.lower().splitlines(), 1):
        line = written.partition("!")[0].strip(" \t\x1a")
        if keyword := _KEYWORD.fullmatch(line):
            name = " ".join(keyword[1].replace("_", " ").split())
            network.keywords[name], in_data = (
                keyword[2],
                name == "network data" or (name == "version" and keyword[2] < "2"),
            )
        elif line.startswith("#"):
            if not has_options:  # The format ignores any later option line.
                _read_options(line[1:].split(), network)
            has_options = True
        elif line and in_data and not _add_numbers(line, number, network):
            break
    if not has_options:
        raise InvalidInputError(
            "Expected a Touchstone file, which has an option line such as `# GHz S RI R 50`."
        )
    return network


def _read_options(words: list[str], network: _Network) -> None:
    for before, word in zip(["", *words], words, strict=False):
        if word in _HERTZ:
            network.unit_hz = _HERTZ[word]
        elif word in _FORMATS:
            network.format = word
        elif word in ("y", "z", "g", "h"):
            raise InvalidInputError(
                f"The file holds {word.upper()} parameters. Save the sweep as S parameters."
            )
        elif word not in ("s", "r") and before != "r" and not word[0].isdecimal():
            raise InvalidInputError(f"The Touchstone option line has the unknown word {quoted(word)}.")


def _add_numbers(line: str, number: int, network: _Network) -> bool:
    """Adds a line of data, or returns False at the noise parameters that may follow those of a two-port."""
    try:
        # Some instruments follow the locale's decimal comma.
        values = [float(word.strip(",").replace(",", ".")) for word in line.split()]
    except ValueError:
        raise InvalidInputError(f"Line {number}: expected numbers, got {quoted(line)}.") from None
    records = network.records
    # Parameters come in pairs, so only a line that starts with a frequency has an odd count.
    if len(values) % 2 == 0 and records:
        records[-1] += values
    elif records and values[0] <= records[-1][0] and len(values) == _NOISE_VALUES:
        return False
    else:
        records.append(values)
    return True


def _matrices(network: _Network, suffix: str) -> tuple[Floats, Array]:
    """The frequencies in hertz, and S[frequency, receiving port, sending port]."""
    keywords, records = network.keywords, network.records
    if "mixed-mode order" in keywords:
        raise InvalidInputError("The file holds mixed-mode parameters. Save the sweep as single-ended.")
    half = keywords.get("matrix format") if keywords.get("matrix format") in ("lower", "upper") else None
    pairs = len(records[0]) // 2 if records else 0
    ports = math.isqrt(2 * pairs if half else pairs)
    stated = keywords.get("number of ports") or re.sub(r"^\.s(\d+)p$|.*", r"\1", suffix) or str(ports)
    expected = 1 + (ports * (ports + 1) if half else 2 * ports**2)
    if not ports or stated.lstrip("0") != str(ports) or any(len(record) != expected for record in records):
        raise InvalidInputError(
            "The Touchstone file is truncated or damaged: each frequency must have a pair of numbers for "
            "every "
            f"parameter of its ports ({quoted(stated)})."
        )
    table = np.array(records)
    first, second = table[:, 1::2], table[:, 2::2]
    with np.errstate(all="ignore"):
        magnitude = 10 ** (first / 20) if network.format == "db" else first
        values = (
            first + 1j * second if network.format == "ri" else magnitude * np.exp(1j * np.radians(second))
        )
        frequencies_hz = table[:, 0] * network.unit_hz
    if half:
        rows, columns = np.tril_indices(ports) if half == "lower" else np.triu_indices(ports)
        matrices = np.empty((len(table), ports, ports), complex)
        matrices[:, rows, columns] = matrices[:, columns, rows] = values
        return frequencies_hz, matrices
    matrices = values.reshape(-1, ports, ports)
    # Matrices run row by row, except that a two-port's order is S11 S21 S12 S22 unless it says otherwise.
    by_columns = ports == 2 and keywords.get("two-port data order") != "12_21"
    return frequencies_hz, matrices.swapaxes(1, 2) if by_columns else matrices


def _check_frequencies(found_hz: Floats, start_hz: float, step_hz: float, count: int) -> None:
    expected_hz = start_hz + step_hz * np.arange(count)
    if (
        len(found_hz) == count
        and (np.abs(found_hz - expected_hz) <= _FREQUENCY_TOLERANCE * abs(step_hz)).all()
    ):
        return
    raise InvalidInputError(
        f"The file sweeps {len(found_hz):,} frequencies from {found_hz[0]:,.12g} to {found_hz[-1]:,.12g} Hz, "
        "and "
        f"the detector {count:,} evenly spaced ones from {start_hz:,.12g} to {expected_hz[-1]:,.12g} Hz. The "
        "file is "
        "truncated or its sweep is not linear, or else start_hz, step_hz or frame_samples is wrong."
    )


def _ports(count: int, wanted: Wanted) -> list[tuple[int, int]]:
    """The sending and the receiving port of each channel that this file holds, from 0."""
    channels, named = wanted.frame_shape[0], wanted.options.variable
    if named is not None:
        ports = [_parameter(name) for name in named.lower().replace(",", " ").split()]
    elif channels == 1 and (count == 1 or (count == 2 and wanted.files > 1)):
        ports = [(0, count - 1)]
    else:
        ports = list(getattr(wanted.model, "channel_ports", None) or ())
    if len(ports) != channels or max(map(max, ports)) >= count:
        raise ChannelError(
            f"Wrong number of channels: the file has {counted(count, 'port')}, which do not give the "
            f"{counted(channels, 'channel')} expected. Name each channel's parameter, as in `variable=S21`."
        )
    return ports


def _parameter(name: str) -> tuple[int, int]:
    match = _PARAMETER.fullmatch(name)
    ports = [int(number) - 1 for number in match.groups() if number] if match else [-1]
    if min(ports) < 0:
        raise InvalidInputError(f"Expected a parameter such as S21 or S12_3, got {quoted(name)}.")
    return ports[1], ports[0]
